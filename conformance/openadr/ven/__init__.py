"""The suite for an OpenADR 2.0b VEN."""

from conformance.cases import cases_in
from conformance.openadr import watching
from conformance.openadr.party import ALL, SETTINGS
from conformance.openadr.rules import rules_for
from conformance.openadr.ven import actions, events, forms, registration, reports, transport
from conformance.openadr.ven.trial import open_run
from conformance.suite import Setting, Suite

# A VEN that is started by hand then changes its set-up, or is sent away, as seldom as can be.
_CASES = sorted(
    cases_in(reports, events, transport, registration, watching, forms),
    key=lambda case: (
        ("first", "together", "last").index(case.stage),
        "signatures" in case.needs,
        [ALL.index(way) for way in case.profiles],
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
        "pull": True,
        **dict.fromkeys(
            ("push", "xmpp", "signatures", "schedules", "history", "checks-market"), False
        ),
    },
    settings={
        **SETTINGS,
        "key_type": Setting("ecc", "of the identity that is handed out", ("ecc", "rsa")),
        "ven_roots": Setting("", "a PEM file of roots, if the VEN keeps its own certificate"),
        "sign": Setting("no", "sign in every case, for a VEN that demands it", ("no", "yes")),
    },
    actions=actions.ACTIONS,
)
