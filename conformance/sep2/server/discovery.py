"""Whether the server announces itself by DNS-SD."""

import asyncio
import re

from conformance.cases import case
from conformance.http import address_of
from conformance.sep2.server.context import Server
from gridcore.identity import with_check_digit
from ieee2030_5.discovery import Found, browse

_SUBTYPES = {
    "bill": "CustomerAccountList",
    "derp": "DERProgramList",
    "dr": "DemandResponseProgramList",
    "edev": "EndDeviceList",
    "file": "FileList",
    "msg": "MessagingProgramList",
    "mup": "MirrorUsagePointList",
    "ppy": "PrepaymentList",
    "rsps": "ResponseSetList",
    "sdev": "SelfDevice",
    "tm": "Time",
    "tp": "TariffProfileList",
    "upt": "UsagePointList",
}


async def _announced(t: Server, subtype: str | None = None) -> Found | None:
    found = await browse(t.options.host, subtype, seconds=max(2, t.paced(5)))
    return next((one for one in found if address_of(one.url) == address_of(t.me.url)), None)


@case(
    "COMM-001", "DNS-1", "DNS-2", "DNS-3", "DNS-4", area="dns", profiles=["csip"], needs=["dns-sd"]
)
async def announced(t: Server) -> None:
    """A valid DNS-SD record on the runner's link leads to the server."""
    if not (ours := await _announced(t)):
        t.fail(f"no valid record names {t.me.url}")
    await t.me.get(ours.url, "DeviceCapability")
    sfdi = re.search(r"-(\d{12})$", ours.name)
    held = sfdi and with_check_digit(int(sfdi[1]) // 10) == int(sfdi[1])
    t.check(held, f"expected {ours.name!r} to end in an SFDI", rule="DNS-2")


@case("subtypes", "DNS-5", area="dns", needs=["dns-sd"])
async def subtypes(t: Server) -> None:
    """Each function set of the root is announced under its subtype, with its path."""
    root = await t.me.root()
    offered, own = (
        [s for s in _SUBTYPES if root.link(_SUBTYPES[s])],
        f"edev-{t.me.identity.sfdi:012}",
    )
    holder, *found = await asyncio.gather(*(_announced(t, one) for one in (own, *offered)))
    for subtype, record in zip(offered, found, strict=True):
        if not (record and record.function_set):
            t.fail(f"no record of the subtype {subtype} gives a path")
        got = await t.me.get(record.function_set)
        text = f"the subtype {subtype} leads to {got.name}, not {_SUBTYPES[subtype]}"
        t.check(got.name == _SUBTYPES[subtype], text, got.exchange, got.mark())
    t.should(holder, f"{own} is not answered, so this device cannot ask for its own server")
