"""OpenADR 2.0 as a head-end plugs it in."""

from gridcore.protocols import ProtocolPlugin
from gridcore.tls import OPENADR
from openadr.vtn import settings
from openadr.vtn.server import Vtn

PLUGIN = ProtocolPlugin(
    name=settings.PROTOCOL,
    title="OpenADR",
    settings=settings.VtnSettings,
    server=Vtn,
    tls=OPENADR,
    entry_path=settings.BASE_PATH,
    kinds=("ven",),
    identified_by="fingerprint",
    editions=settings.EDITIONS,
    details=("ven_id",),
    options=settings.OPTIONS,
)
