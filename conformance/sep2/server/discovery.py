"""Whether the server announces itself by DNS-SD."""

import re

from conformance.cases import case
from conformance.http import address_of
from conformance.sep2.server.trial import Server
from gridcore.identity import with_check_digit
from ieee2030_5.discovery import browse


@case(
    "COMM-001", "DNS-1", "DNS-2", "DNS-3", "DNS-4", area="dns", profiles=["csip"], needs=["dns-sd"]
)
async def announced(t: Server) -> None:
    """A valid DNS-SD record on the runner's link leads to the server."""
    found = await browse(t.options.host, seconds=max(2, t.paced(5)))
    ours = [one for one in found if address_of(one.url) == address_of(t.me.url)]
    t.expect(ours, f"no valid record names {t.me.url}; found {[one.url for one in found]}")
    await t.me.get(ours[0].url, "DeviceCapability")
    sfdi = re.search(r"-(\d{12})$", ours[0].name)
    held = sfdi and with_check_digit(int(sfdi[1]) // 10) == int(sfdi[1])
    t.check(held, f"expected {ours[0].name!r} to end in an SFDI", rule="DNS-2")
