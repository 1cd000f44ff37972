"""Black-box tests of anyone's IEEE 2030.5 or OpenADR server or client."""

from conformance.capabilities import Capabilities
from conformance.cases import Case, Result, Rule, Verdict, case, cases_in
from conformance.drivers import Action, Done, Driver, PersonDriver, ShellDriver, TielineDriver
from conformance.exchange import Exchange, Message
from conformance.reports import write_reports
from conformance.runner import Report, run_suite
from conformance.suite import Options, Run, Setting, Suite
from conformance.suites import SUITES, load_suite
from conformance.trial import Trial

__all__ = [
    "SUITES",
    "Action",
    "Capabilities",
    "Case",
    "Done",
    "Driver",
    "Exchange",
    "Message",
    "Options",
    "PersonDriver",
    "Report",
    "Result",
    "Rule",
    "Run",
    "Setting",
    "ShellDriver",
    "Suite",
    "TielineDriver",
    "Trial",
    "Verdict",
    "case",
    "cases_in",
    "load_suite",
    "run_suite",
    "write_reports",
]
