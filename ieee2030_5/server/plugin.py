"""IEEE 2030.5 as a head-end plugs it in."""

from gridcore.protocols import ProtocolPlugin
from gridcore.tls import SEP2
from ieee2030_5.server import settings
from ieee2030_5.server.server import Sep2Server

PLUGIN = ProtocolPlugin(
    name=settings.PROTOCOL,
    title="IEEE 2030.5",
    settings=settings.Sep2Settings,
    server=Sep2Server,
    tls=SEP2,
    entry_path="/dcap",
    kinds=("device", "aggregator"),
    identified_by="lfdi",
    editions=settings.EDITIONS,
    profiles=settings.PROFILES,
    details=("pin", "aggregator"),
    options=settings.OPTIONS,
)
