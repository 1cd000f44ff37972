"""The protocols that a head-end serves."""

import importlib

from gridcore.errors import TielineError
from gridcore.protocols import ProtocolPlugin

# Each defines PLUGIN.
_MODULES = (
    "ieee2030_5.server.plugin",
    "openadr.vtn.plugin",
)

_PLUGINS: list[ProtocolPlugin] = [importlib.import_module(name).PLUGIN for name in _MODULES]
PROTOCOLS = {plugin.name: plugin for plugin in _PLUGINS}


def protocol_for(kind: str, edition: str | None = None) -> ProtocolPlugin:
    """The one under which a client of this kind and edition is enrolled."""
    serving = [plugin for plugin in _PLUGINS if kind in plugin.kinds]
    if not serving:
        raise TielineError(f"{kind!r} is no kind of client; choose device, aggregator or ven")
    if found := next((one for one in serving if edition in (None, *one.editions)), None):
        return found
    known = " or ".join(name for plugin in serving for name in plugin.editions)
    raise TielineError(f"{edition!r} is no edition of a {kind}; choose {known}")
