"""The service layer that the command line, the API and the console share."""

from tieline.operator.operator import Enrolled, Operator
