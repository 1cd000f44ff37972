"""How a client makes sure of its server, and registers with it."""

from conformance.cases import case
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.trial import Client
from conformance.sep2.client.world import Program
from conformance.sep2.scenarios import limit
from gridcore.identity import with_check_digit


@case("BASIC-001", "SEC-14", area="end-device", profiles=["csip"], driven=True, seconds=LONG)
async def wrong_pin(t: Client) -> None:
    """The client reads its Registration, and does not follow a server that has another PIN."""
    t.world.pin = with_check_digit(t.lane.pin // 10 + 1)
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(0), 20 * t.slot)
    await t.start()
    await t.awaited("read its Registration", lambda: t.requests("GET", "/device/registration"))
    await t.until(t.soon(2))
    await t.reported(event, rule="SEC-14")
