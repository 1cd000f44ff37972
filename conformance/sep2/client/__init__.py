"""The suite for an IEEE 2030.5 client. The runner is its server."""

from conformance.cases import cases_in
from conformance.sep2.client import (
    actions,
    connecting,
    csip_aus,
    discovery,
    edition,
    encoding,
    events,
    files,
    function_sets,
    identity,
    output,
    reports,
    subscriptions,
    user,
)
from conformance.sep2.client.context import open_run
from conformance.sep2.rules import rules_for
from conformance.suite import Setting, Suite

_USUAL = ("direct", "fixed-power", "target-power")
_OPTIONAL = (
    *("aggregator", "subscription", "in-band-registration", "in-band-delete"),
    *("dns-sd", "dns-sd-subtype", "exi", "device-category", "device-information", "user"),
    *("load-control", "load-shed", "messaging", "pricing", "flow-reservation"),
    *("file-download", "network-status", "csip-aus", "csip-aus-storage", "connection-point"),
    *("edition-2023", "proxied-devices", "aggregated-devices", "der-components"),
    *("current-controls", "der-mirror", "disabled-mode", "power-status"),
)

SUITE = Suite(
    name="sep2-client",
    title="IEEE 2030.5 client",
    tests="client",
    rules=rules_for("client"),
    cases=cases_in(
        *(connecting, discovery, identity, reports, events, output, subscriptions),
        *(function_sets, user, files, edition, encoding, csip_aus),
    ),
    open=open_run,
    features=dict.fromkeys(_USUAL, True) | dict.fromkeys(_OPTIONAL, False),
    settings={
        "poll_rate": Setting("10", "seconds; the shortest pollRate that the client follows"),
        "pin": Setting("111115", "the client's registration PIN"),
        "client_ca": Setting("", "the root of the client's own certificate, if it has one"),
        "device_category": Setting("200000", "the device's deviceCategory in hex, if it has one"),
        "maker": Setting("32473", "the maker's enterprise number, which is the mfID of its files"),
        "model": Setting("Example", "the mfModel of its files"),
        "file": Setting("", "a signed file that it would activate"),
        "file_version": Setting("2.0", "that file's mfVer"),
    },
    actions=actions.ACTIONS,
    jobs=16,
)
