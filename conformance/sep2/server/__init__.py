"""The suite for an IEEE 2030.5 server."""

from conformance.cases import cases_in
from conformance.sep2.rules import rules_for
from conformance.sep2.server import (
    actions,
    discovery,
    editions,
    encodings,
    events,
    fleet,
    flow,
    function_sets,
    http_rules,
    lists,
    prepayment,
    reports,
    security,
    software,
    subscriptions,
)
from conformance.sep2.server.context import open_run
from conformance.suite import Setting, Suite

SUITE = Suite(
    name="sep2-server",
    title="IEEE 2030.5 server",
    tests="server",
    rules=rules_for("server"),
    cases=cases_in(
        *(
            http_rules,
            discovery,
            security,
            lists,
            reports,
            function_sets,
            software,
            prepayment,
            flow,
        ),
        *(events, subscriptions, fleet, encodings, editions),
    ),
    open=open_run,
    features={
        "aggregator": True,
        "fixed-power": True,
        "target-power": True,
        "dns-sd": False,
        "plain-http": False,
        "regrants": False,
        "restart": False,
    },
    settings={
        "profile": Setting(
            "csip", "the identity's profile", ("csip", "csip-aus", "csip-aus-storage")
        ),
        "aggregator": Setting("", "an aggregator's identity folder, if the driver makes none"),
        "http_url": Setting("", "the root without TLS, for plain-http"),
    },
    actions=actions.ACTIONS,
)
