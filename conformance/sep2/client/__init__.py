"""The suite for an IEEE 2030.5 client. The runner is its server, of the 2018 edition."""

from conformance.cases import cases_in
from conformance.sep2.client import actions, connecting, events, reports, subscriptions
from conformance.sep2.client.trial import open_run
from conformance.sep2.rules import rules_for
from conformance.suite import Setting, Suite

SUITE = Suite(
    name="sep2-client",
    title="IEEE 2030.5 client",
    tests="client",
    rules=rules_for("client"),
    cases=cases_in(connecting, reports, events, subscriptions),
    open=open_run,
    features={
        "aggregator": False,
        "csip-aus": False,
        "direct": True,
        "dns-sd": False,
        "fixed-power": True,
        "in-band-delete": False,
        "load-control": False,
        "messaging": False,
        "subscription": False,
        "target-power": True,
    },
    settings={
        "poll_rate": Setting("10", "seconds; the shortest pollRate that the client follows"),
        "pin": Setting("111115", "the client's registration PIN"),
        "client_ca": Setting("", "the root of the client's own certificate, if it has one"),
    },
    actions=actions.ACTIONS,
    jobs=16,
)
