"""How a client finds its server by DNS-SD."""

from conformance.cases import case
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.trial import Client
from conformance.sep2.client.world import ROOT
from gridcore.identity import lfdi_of, sfdi_of
from ieee2030_5.discovery import advertise


@case(
    "COMM-001",
    "DNS-1",
    "DNS-3",
    "DNS-4",
    area="dns",
    profiles=["csip"],
    needs=["dns-sd"],
    stage="alone",
    seconds=LONG,
)
async def discovers(t: Client) -> None:
    """The client finds the server by DNS-SD."""
    sfdi = sfdi_of(lfdi_of(t.lane.credential.der))
    t.lane.seen.clear()
    async with advertise(t.lane.host, sfdi, https_port=t.lane.port, dcap=ROOT, name="conformance"):
        await t.act(actions.DISCOVER, identity=t.lane.folder)
        await t.awaited("come to the announced address", lambda: t.requests("GET", ROOT))
