"""The IEEE 2030.5 server: a table of resources (`sets`) and one engine that serves them."""

from ieee2030_5.server.operator import Sep2Operator
from ieee2030_5.server.server import Sep2Server
from ieee2030_5.server.settings import Sep2Settings

__all__ = ["Sep2Operator", "Sep2Server", "Sep2Settings"]
