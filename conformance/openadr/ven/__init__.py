"""The suite for an OpenADR VEN."""

from conformance.cases import cases_in
from conformance.openadr import consuming, message_checks, producing
from conformance.openadr.party import ALL, PROFILE_A, SETTINGS
from conformance.openadr.rules import rules_for
from conformance.openadr.ven import (
    actions,
    events,
    profile_a,
    registration,
    reports,
    transport,
    ven_messages,
)
from conformance.openadr.ven.context import open_run
from conformance.suite import Setting, Suite

# A VEN that is started by hand then changes its set-up, or is sent away, as seldom as can be.
_CASES = sorted(
    cases_in(
        producing,
        reports,
        consuming,
        events,
        transport,
        registration,
        profile_a,
        message_checks,
        ven_messages,
    ),
    key=lambda case: (
        ("first", "together", "last").index(case.stage),
        "signatures" in case.needs,
        [(*ALL, PROFILE_A).index(way) for way in case.profiles],
    ),
)

SUITE = Suite(
    name="ven",
    title="OpenADR 2.0b VEN",
    tests="client",
    rules=rules_for("ven"),
    cases=_CASES,
    open=open_run,
    features={
        **dict.fromkeys(("pull", "sends-reports", "telemetry"), True),
        **dict.fromkeys(("push", "xmpp", "xmpp-ping", PROFILE_A, "signatures", "schedules"), False),
        **dict.fromkeys(("history", "takes-reports", "starved-points", "checks-market"), False),
    },
    settings={
        **SETTINGS,
        "key_type": Setting("ecc", "of the identity that is handed out", ("ecc", "rsa")),
        "ven_roots": Setting("", "a PEM file of roots, if the VEN keeps its own certificate"),
        "ping": Setting("60", "seconds between its XMPP pings"),
        "sign": Setting("no", "sign in every case, for a VEN that demands it", ("no", "yes")),
    },
    actions=actions.ACTIONS,
)
