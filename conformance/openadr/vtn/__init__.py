"""The suite for an OpenADR VTN."""

from conformance.cases import cases_in
from conformance.openadr import consuming, message_checks, producing
from conformance.openadr.party import SETTINGS
from conformance.openadr.rules import rules_for
from conformance.openadr.vtn import actions, events, opts, registration, transport, vtn_messages
from conformance.openadr.vtn.context import open_run
from conformance.suite import Setting, Suite

SUITE = Suite(
    name="vtn",
    title="OpenADR 2.0b VTN",
    tests="server",
    rules=rules_for("vtn"),
    cases=cases_in(
        transport, events, registration, opts, consuming, producing, message_checks, vtn_messages
    ),
    open=open_run,
    features={
        **dict.fromkeys(("pull", "push", "xmpp", "more-vens", "baselines", "schedules"), True),
        "takes-reports": True,
        **dict.fromkeys(
            ("signatures", "sends-reports", "telemetry", "history", "starved-points"), False
        ),
    },
    settings={
        **SETTINGS,
        "xmpp_url": Setting("", "xmpp://HOST:PORT/VTN-DOMAIN"),
        "xmpp_domain": Setting("", "the domain of the VENs' JIDs, if it is not that host"),
    },
    actions=actions.ACTIONS,
)
