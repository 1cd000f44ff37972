"""The suites by name. Each is imported only when it is asked for."""

import importlib
from types import MappingProxyType
from typing import TYPE_CHECKING

from gridcore.errors import TielineError

if TYPE_CHECKING:
    from conformance.suite import Suite

# name: the module that defines SUITE
SUITES = MappingProxyType(
    {
        "sep2-server": "conformance.sep2.server",
        "sep2-client": "conformance.sep2.client",
        "vtn": "conformance.openadr.vtn",
        "ven": "conformance.openadr.ven",
    }
)


def load_suite(name: str) -> "Suite":
    if name not in SUITES:
        raise TielineError(f"There is no suite {name!r}. Choose from {', '.join(SUITES)}.")
    suite: Suite = importlib.import_module(SUITES[name]).SUITE
    return suite
