"""One way to connect upwards, whichever protocol an identity is for."""

from datetime import timedelta
from pathlib import Path
from typing import Literal

from gridcore.clock import Clock
from gridcore.identity import Identity
from gridcore.uplink import Follower, Uplink

ProtocolName = Literal["sep2", "openadr"]


def protocol_of(identity: Identity, url: str | None = None) -> ProtocolName:
    is_ven = identity.ven_id is not None or "/openadr2/" in (url or identity.url or "").lower()
    return "openadr" if is_ven else "sep2"


def open_uplink(
    identity: Identity,
    follower: Follower,
    clock: Clock,
    *,
    protocol: ProtocolName | None = None,
    url: str | None = None,
    state: Path | None = None,
    sampling: timedelta = timedelta(minutes=1),
    currency: str | None = None,
) -> Uplink:
    """Not yet started. `sampling` is how often the device means to report.

    With a `currency`, a VEN bids in it and refuses a price in any other.
    """
    if (protocol or protocol_of(identity, url)) == "openadr":
        from openadr.ven import VenSettings, VenUplink

        settings = VenSettings(compress=False, currency=currency)
        return VenUplink(
            identity, follower, clock, url=url, state=state, settings=settings, sampling=sampling
        )
    from ieee2030_5.client import ClientUplink

    return ClientUplink(identity, follower, clock, url=url, state=state)
