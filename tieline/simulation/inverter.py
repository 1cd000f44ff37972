"""A made-up 5 kW solar inverter behind an IEEE 2030.5 client, so that it has something to tell."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from ieee2030_5 import model as m
from ieee2030_5.client import Client, Device

_WATTS = 5000
_SOLAR, _OPERATING = 4, 2
_ALL_MODES = bytes.fromhex("07FFFFFF")
_LOW_INPUT_POWER = (1 << 9).to_bytes(4)


@contextlib.asynccontextmanager
async def simulated_inverters(client: Client) -> AsyncIterator[None]:
    """One for the client's own device, or for each that an aggregator manages."""
    reporting = client.session.clock.spawn(_report(client), "simulated inverters")
    try:
        yield
    finally:
        reporting.cancel()
        await asyncio.wait([reporting])


async def _report(client: Client) -> None:
    started: set[bytes] = set()
    while True:
        devices = [*client.devices.values()] if client.session.settings.aggregator else [client]
        for device in (device for device in devices if device.end_device):
            if device.lfdi not in started:
                started.add(device.lfdi)
                await _start_up(device)
            share = device.current.effective.op_mod_max_lim_w if device.current else None
            share = share.value if isinstance(share, m.PerCentControlType) else share
            watts = _WATTS * (1 if share is None else share / 10_000)
            await device.sample(power=-watts, reactive_power=0, frequency=60, voltage=240)
        await client.session.clock.sleep(1)


async def _start_up(device: Device) -> None:
    """Its input is too low at first, which raises an alarm and then clears it."""
    now, rating = device.session.now(), m.ActivePower(multiplier=0, value=_WATTS)
    mode = m.OperationalModeStatusType(date_time=now, value=_OPERATING)
    await device.send(
        m.DERCapability(modes_supported=_ALL_MODES, rtg_max_w=rating, type=_SOLAR),
        m.DERSettings(set_grad_w=100, set_max_w=rating, updated_time=now),
        m.DERStatus(alarm_status=_LOW_INPUT_POWER, reading_time=now),
        m.DERStatus(alarm_status=bytes(4), operational_mode_status=mode, reading_time=now),
    )
