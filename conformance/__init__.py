"""Black-box tests of anyone's IEEE 2030.5 or OpenADR server or client."""

from conformance.capabilities import Capabilities
from conformance.cases import Result, Verdict
from conformance.drivers import (
    Action,
    Done,
    Driver,
    DriverError,
    PersonDriver,
    ShellDriver,
    TielineDriver,
)
from conformance.reports import write_reports
from conformance.runner import Report, run_suite
from conformance.suite import Options

__all__ = [
    "Action",
    "Capabilities",
    "Done",
    "Driver",
    "DriverError",
    "Options",
    "PersonDriver",
    "Report",
    "Result",
    "ShellDriver",
    "TielineDriver",
    "Verdict",
    "run_suite",
    "write_reports",
]
