"""Finding a device among the server's, registering it, and checking its PIN."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from functools import partial

from gridcore.clients.errors import RegistrationError, TransportError
from gridcore.identity import sfdi_of
from ieee2030_5 import model as m
from ieee2030_5.client.pacing import Pacer, Part
from ieee2030_5.client.poller import NOT_YET, Poller, Watched
from ieee2030_5.client.session import Session
from ieee2030_5.values import bits


def find(listed: list[m.EndDevice], lfdi: bytes) -> m.EndDevice | None:
    """By LFDI, or by SFDI where the server gives none."""
    sfdi = sfdi_of(lfdi)
    for one in listed:
        if bits(one.lfdi) == bits(lfdi) if one.lfdi else one.sfdi == sfdi:
            return one
    return None


class UnprovenError(RegistrationError):
    """What would show the registration cannot be read, which is no proof that there is none."""


class Registrar:
    """`applying` are the devices to register if the server does not list them."""

    def __init__(self, session: Session, pacer: Pacer, poller: Poller) -> None:
        self.applying: set[bytes] = set()
        self.due = math.inf  # of the next application that is tried again
        self._session, self._pacer, self._poller = session, pacer, poller
        self._parts: dict[bytes, Part] = defaultdict(Part)
        self._refusals: dict[bytes, TransportError] = {}

    async def register(self, lfdi: bytes, listing: Watched) -> None:
        """For a device that the list lacks. Raises RegistrationError once that is the verdict."""
        is_outdated = listing.kind is not None and self._pacer.is_due(listing.due)
        if listing.error or listing.part.task or is_outdated:
            if listing.is_partial:
                raise UnprovenError(f"the server's devices cannot all be read: {listing.error}")
            return
        for item in listing.flawed:
            if item.key in (None, lfdi):
                raise UnprovenError(f"its EndDevice cannot be read: {item.problem}")
        link, part = self._session.links().end_device_list_link, self._parts[lfdi]
        if link is not None and lfdi in self.applying:
            if self._pacer.may_try(part):
                await self._pacer.attempt(part, partial(self._apply, lfdi, link))
            if lfdi in self.applying and part.task is None:
                self.due = min(self.due, part.not_before)
            if lfdi not in self._refusals:
                return
        refusal = self._refusals.get(lfdi)
        why = f", and {refusal}" if refusal else "; ask its operator to enrol it"
        raise RegistrationError(f"the server does not list the LFDI {lfdi.hex().upper()}{why}")

    async def _apply(self, lfdi: bytes, link: m.Link) -> None:
        session, part, category = self._session, self._parts[lfdi], self._session.settings.category
        asked = m.EndDevice(
            lfdi=lfdi,
            sfdi=sfdi_of(lfdi),
            changed_time=session.now(),
            device_category=None if category is None else category.to_bytes(4),
        )
        self._refusals.pop(lfdi, None)
        try:
            location = await session.connection.send("POST", link, asked)
        except TransportError as error:
            if self._pacer.failed(part, error):
                return
            self._pacer.hold_back(part)
            self._refusals[lfdi] = error
            if not error.is_outage and (error.status or 0) < 500:
                self.applying.discard(lfdi)
            return
        self._pacer.succeeded(part)
        self._pacer.hold_back(part)  # a server that keeps forgetting it must not drive a loop
        self.applying.discard(lfdi)
        if location:
            with contextlib.suppress(TransportError):  # the list will show it
                await session.connection.get(location, m.EndDevice)
        self._poller.expire()  # a member sees more links than an applicant

    async def check(self, device: m.EndDevice, pin: int | None) -> bool:
        """Whether it may be followed yet. Raises RegistrationError if it may not."""
        if device.enabled is False:
            raise RegistrationError("the server has disabled this device; ask its operator")
        if pin is None or device.registration_link is None:
            return True
        version = device.changed_time, device.sfdi
        found = await self._poller.read(device.registration_link, m.Registration, version=version)
        if found.error is NOT_YET:
            return False
        if found.model is None:
            raise UnprovenError(f"the PIN cannot be checked: {found.error}")
        if found.model.pin != pin:
            self._poller.again(found)
            raise RegistrationError(
                "the server holds another PIN for this device, so it is not followed; "
                "check the URL, and the PIN that its operator was given"
            )
        return True
