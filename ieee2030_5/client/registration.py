"""Finding a device among the server's, registering it, and checking its PIN."""

from __future__ import annotations

from gridcore.clients.errors import RegistrationError
from gridcore.identity import sfdi_of
from ieee2030_5 import model as m
from ieee2030_5.client.poller import Poller
from ieee2030_5.values import bits


def find(listed: list[m.EndDevice], lfdi: bytes) -> m.EndDevice | None:
    """By LFDI, or by SFDI where the server gives none."""
    sfdi = sfdi_of(lfdi)
    for one in listed:
        if bits(one.lfdi) == bits(lfdi) if one.lfdi else one.sfdi == sfdi:
            return one
    return None


def application(lfdi: bytes, category: int | None, now: int) -> m.EndDevice:
    categories = None if category is None else category.to_bytes(4)
    return m.EndDevice(lfdi=lfdi, sfdi=sfdi_of(lfdi), changed_time=now, device_category=categories)


async def check(poller: Poller, device: m.EndDevice, pin: int | None) -> None:
    if device.enabled is False:
        raise RegistrationError("the server has disabled this device; ask its operator")
    if pin is None or device.registration_link is None:
        return
    version = device.changed_time, device.sfdi
    found = await poller.read(device.registration_link, m.Registration, version=version)
    if found.model is None:
        raise RegistrationError(
            f"the PIN cannot be checked: {found.error or 'the server has none'}"
        )
    if found.model.pin != pin:
        poller.again(found)
        raise RegistrationError(
            "the server holds another PIN for this device, so it is not followed; "
            "check the URL, and the PIN that its operator was given"
        )
