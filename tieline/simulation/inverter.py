"""A made-up 5 kW solar inverter behind an IEEE 2030.5 client, so that it has something to tell."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Sequence

from gridcore.clock import Clock
from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import Client, Device, acting
from tieline.simulation.exercises import EXERCISES, RATING, Bench, information, settings

log = logging.getLogger(__name__)

_SOLAR_WITH_STORAGE, _OPERATING = 83, 2
_ALL_MODES, _ALL_LIMITS = bytes.fromhex("07FFFFFF"), b"\x0f"
_LOW_INPUT_POWER = (1 << 9).to_bytes(4)


@contextlib.asynccontextmanager
async def simulated_inverters(
    client: Client, clock: Clock, exercises: Sequence[str] = ()
) -> AsyncIterator[None]:
    """One for the client's own device, or for each that an aggregator manages."""
    tasks: list[asyncio.Task[None]] = []

    async def report() -> None:
        started: set[bytes] = set()
        while True:
            devices = [*client.devices.values()] if client.settings.aggregator else [client]
            for device in (device for device in devices if device.registration):
                if device.lfdi not in started:
                    started.add(device.lfdi)
                    await _start_up(device)
                    bench = Bench(client, device, clock)
                    tasks.extend(clock.spawn(_logged(EXERCISES[n](bench)), n) for n in exercises)
                await _measure(device)
            await clock.sleep(1)

    tasks.append(clock.spawn(_logged(report()), "simulated inverters"))
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _logged(work: Awaitable[None]) -> None:
    try:
        await work
    except Exception as error:
        log.warning("the made-up inverter: %s", error, exc_info=not isinstance(error, TielineError))


async def _measure(device: Device) -> None:
    watts = RATING.value * (acting.output_share(device.current.effective) if device.current else 1)
    await device.sample(power=-watts, reactive_power=0, frequency=60, voltage=240)
    await device.sample("der", power=-watts, reactive_power=0)


async def _start_up(device: Device) -> None:
    """Its input is too low at first, which raises an alarm and then clears it."""
    now = device.server.now()
    await device.send(
        m.DERCapability(
            modes_supported=_ALL_MODES,
            doe_modes_supported=_ALL_LIMITS,
            vpp_modes_supported=b"\x01",
            rtg_max_w=RATING,
            type=_SOLAR_WITH_STORAGE,
        ),
        settings(device),
        m.DERStatus(alarm_status=_LOW_INPUT_POWER, reading_time=now),
        m.DERStatus(
            alarm_status=bytes(4),
            gen_connect_status=m.ConnectStatusType(date_time=now, value=b"\x07"),
            operational_mode_status=m.OperationalModeStatusType(date_time=now, value=_OPERATING),
            reading_time=now,
            state_of_charge_status=m.StateOfChargeStatusType(date_time=now, value=8000),
        ),
    )
    if (own := device.registration) and own.device_information_link:
        await device.send(information(device))
    if own and own.connection_point_link:
        nmi = f"{own.sfdi:010}"[-10:]  # an eleventh character would have to be its checksum
        await device.send(m.ConnectionPoint(connection_point_id=nmi))
