"""How a client finds its server by DNS-SD."""

from collections.abc import Mapping
from typing import Any

from zeroconf import ServiceInfo
from zeroconf.asyncio import AsyncZeroconf

from conformance.cases import case
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.mock_server import DEVICES, MIRRORS, ROOT, TIME
from gridcore.identity import lfdi_of, sfdi_of
from ieee2030_5.discovery import SERVICE, advertise

_ALONE: Mapping[str, Any] = {"area": "dns", "stage": "alone", "driven": True, "seconds": LONG}


def _paths(t: Client) -> dict[str, str]:
    own = f"edev-{sfdi_of(bytes.fromhex(t.endpoint.lfdi)):012}"
    return {own: t.mock.own.href, "edev": DEVICES, "mup": MIRRORS, "tm": TIME}


async def _comes(t: Client, how: str) -> None:
    t.endpoint.seen.clear()
    await t.act(actions.DISCOVER, identity=t.endpoint.folder, host=t.endpoint.host)
    announced = {ROOT, *_paths(t).values()}
    await t.awaited(
        f"come to an address that is announced {how}",
        lambda: [one for one in t.endpoint.seen if one.path in announced],
    )


@case("COMM-001", "DNS-1", "DNS-3", "DNS-4", profiles=["csip"], needs=["dns-sd"], **_ALONE)
async def discovers(t: Client) -> None:
    """The client finds the server by DNS-SD."""
    sfdi, port = sfdi_of(lfdi_of(t.endpoint.credential.der)), t.endpoint.port
    async with advertise(
        t.endpoint.host, sfdi, https_port=port, dcap=ROOT, paths=_paths(t), name="conformance"
    ):
        await _comes(t, "by DNS-SD")


@case("subtype", "DNS-5", needs=["dns-sd-subtype"], **_ALONE)
async def by_subtype(t: Client) -> None:
    """The client finds a server that answers only for subtypes, such as edev-SFDI."""
    sfdi, port = sfdi_of(lfdi_of(t.endpoint.credential.der)), t.endpoint.port
    text = {"txtvers": "1", "dcap": ROOT, "https": str(port), "level": "-S1"}
    async with AsyncZeroconf(interfaces=[t.endpoint.host]) as responder:
        for subtype, path in _paths(t).items():
            record = ServiceInfo(
                f"{subtype}._sub.{SERVICE}",
                f"{subtype}-conformance-{sfdi:012}.{SERVICE}",
                port=port,
                properties=text | {"path": path},
                server=f"sep-{sfdi:012}.local.",
                parsed_addresses=[t.endpoint.host],
            )
            await responder.async_register_service(record, cooperating_responders=True)
        await _comes(t, "under a subtype")
