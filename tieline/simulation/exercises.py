"""The optional features that the made-up inverter can be told to use."""

import hashlib
import itertools
import tempfile
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridcore.clock import Clock
from gridcore.errors import TielineError
from gridcore.identity import sfdi_of
from ieee2030_5 import model as m
from ieee2030_5.client import Client, Device, FileLoad, acting, files_for
from tieline.simulation.der_reports import settings
from tieline.simulation.inverter_model import Nameplate

_EXAMPLE_PEN, _MAINS, _BATTERY, _BY_PRIORITY = 32473, 1, 2, 3
_FUNCTIONS = (1 << 13 | 1 << 15 | 1 << 20).to_bytes(4)  # load control, pricing and DER
_HOUR, _PAUSE = 3600, 2
_ALL_BUT_LIMIT = bytes.fromhex("07EFFFFF")


@dataclass(frozen=True)
class Bench:
    client: Client
    device: Device
    clock: Clock
    nameplate: Nameplate

    def link(self, name: str) -> m.Link:
        link: m.Link | None = getattr(self.device.registration, f"{name}_link", None)
        if link is None:
            raise TielineError(f"the server gives this device no {name.replace('_', ' ')}")
        return link

    def member(self, number: int) -> dict[str, Any]:
        """The identifiers of something behind the device."""
        lfdi = hashlib.sha256(self.device.lfdi + bytes([number])).digest()[:20]
        return {"lfdi": lfdi, "sfdi": sfdi_of(lfdi), "changed_time": self.device.server.now()}


def information(device: Device) -> m.DeviceInformation:
    return m.DeviceInformation(
        functions_implemented=_FUNCTIONS,
        lfdi=device.lfdi,
        mf_date=1_700_000_000,
        mf_hw_ver="1",
        mf_id=_EXAMPLE_PEN,
        mf_model="Example",
        mf_ser_num=device.lfdi[:4].hex(),
        primary_power=_MAINS,
        secondary_power=_BATTERY,
        sw_act_time=1_700_000_000,
        sw_ver="1.0",
    )


async def _aggregate(b: Bench) -> None:
    members = [b.member(number) for number in (1, 2)]
    await b.device.send(*(m.AggregatedDevice(**member) for member in members))
    if b.device.registration and b.device.registration.distribution == _BY_PRIORITY:
        order = [m.PriorityData(lfdi=member["lfdi"]) for member in members]
        await b.device.send(m.AggregationPriority(mrid=b.device.mrid("order"), priority_data=order))


async def _proxy(b: Bench) -> None:
    await b.device.send(m.ProxiedDevice(**b.member(3)))


async def _list_components(b: Bench) -> None:
    await b.device.send(*(m.DERComponent(lfdi=b.member(number)["lfdi"]) for number in (4, 5)))


async def _report_controls(b: Bench) -> None:
    told = None
    while True:
        if (change := b.device.current) and change != told:
            await b.device.send((told := change).as_report())
        await b.clock.sleep(1)


async def _disable_limit(b: Bench) -> None:
    own = settings(b.nameplate, b.device.server.now())
    await b.device.send(replace(own, modes_enabled=_ALL_BUT_LIMIT))


async def _download(b: Bench) -> None:
    """In place of a signature, a file must end in the SHA-256 of the rest."""

    async def verify(path: Path) -> bool:
        content = path.read_bytes()
        return hashlib.sha256(content[:-32]).digest() == content[-32:]

    async def install(path: Path) -> None:
        path.unlink()

    while not (files := await files_for(b.device, information(b.device))):
        await b.clock.sleep(60)
    with tempfile.TemporaryDirectory() as folder:
        load = FileLoad(b.device, files[0], Path(folder, "firmware"), chunk=1 << 16)
        await load.load(verify)
        await load.activate(install)


async def _reserve(b: Bench) -> None:
    """It asks to charge in an hour, and thinks better of it once that is granted."""
    now, grants = b.device.server.now(), b.link("flow_reservation_response_list")
    request = m.FlowReservationRequest(
        mrid=b.device.mrid("charge", now),
        creation_time=now,
        energy_requested=m.SignedRealEnergy(multiplier=3, value=4),
        interval_requested=m.DateTimeInterval(start=now + _HOUR, duration=2 * _HOUR),
        power_requested=m.ActivePower(multiplier=3, value=2),
        request_status=m.RequestStatus(date_time=now, request_status=0),
    )
    await b.device.send(request)
    while request.mrid not in [grant.subject for grant in await b.device.server.items(grants)]:
        await b.clock.sleep(_PAUSE)
    cancelled = m.RequestStatus(date_time=b.device.server.now(), request_status=1)
    await b.device.send(replace(request, request_status=cancelled))


async def _leave(b: Bench) -> None:
    await b.clock.sleep(_PAUSE)
    await b.client.release(b.device.lfdi)


async def _offer_shed(b: Bench) -> None:
    for watts in itertools.cycle(range(1000, 3000, 100)):
        power = m.ActivePower(multiplier=0, value=watts)
        available = m.LoadShedAvailability(sheddable_percent=2 * watts, sheddable_power=power)
        await b.device.offer_shed(available)
        await b.clock.sleep(1)


async def _report_network(b: Bench) -> None:
    server, mac = b.device.server, b.device.lfdi[:6]
    made = await server.post(b.link("ip_interface_list"), m.IPInterface(if_index=1, if_name="eth0"))
    interface = await server.get(made, m.IPInterface) if made else None
    if interface and interface.ll_interface_list_link:
        layer = m.LLInterface(
            cr_cerrors=0, eui64=mac[:3] + b"\xff\xfe" + mac[3:], link_layer_type=0
        )
        await server.post(interface.ll_interface_list_link, layer)


async def _report_power(b: Bench) -> None:
    status = m.PowerStatus(
        battery_status=acting.battery_status(_HOUR, None),
        changed_time=b.device.server.now(),
        current_power_source=_MAINS,
        estimated_time_remaining=_HOUR,
    )
    await b.device.send(status)


async def _be_the_user(b: Bench) -> None:
    """Who confirms each message, and opts out of each control once it runs."""
    answered: set[bytes] = set()
    while True:
        for event in (one.event for one in (b.device.current.events if b.device.current else ())):
            if event.mrid not in answered:
                answered.add(event.mrid)
                if isinstance(event, m.TextMessage):
                    await b.device.acknowledge(event.mrid)
                elif isinstance(event, m.DERControl | m.EndDeviceControl):
                    await b.device.opt(event.mrid, accept=False)
        await b.clock.sleep(1)


EXERCISES: dict[str, Callable[[Bench], Awaitable[None]]] = {
    "aggregated-devices": _aggregate,
    "current-controls": _report_controls,
    "der-components": _list_components,
    "disabled-mode": _disable_limit,
    "file-download": _download,
    "flow-reservation": _reserve,
    "in-band-delete": _leave,
    "load-shed": _offer_shed,
    "network-status": _report_network,
    "power-status": _report_power,
    "proxied-devices": _proxy,
    "user": _be_the_user,
}
