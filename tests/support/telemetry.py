"""Head-ends with readings, for the tests of pages, exports and pulls."""

import contextlib
import csv
from datetime import timedelta

from gridcore.clock import SimulatedClock
from gridcore.devices import registry
from gridcore.fleet import enrolment
from gridcore.telemetry import recording
from gridcore.vocabulary import Reading
from tests.support.headend import NOON, make_head_end


@contextlib.asynccontextmanager
async def opened(folder, database=None, clock=None, **tables):
    """With no ports, and so with no chores of its own."""
    server = {"database": database}
    head_end = make_head_end(folder, clock or SimulatedClock(NOON), server=server, **tables)
    try:
        await head_end.open()
        yield head_end
    finally:
        await head_end.close()


async def admit(head_end, *names, groups=()):
    applicants = [
        enrolment.Applicant(
            name=name,
            kind="device",
            protocol="sep2",
            groups=groups,
            lfdi=name.encode().ljust(20, b"\0"),
        )
        for name in names
    ]
    core = head_end.core
    return await core.store.write(lambda tx: enrolment.enroll(tx, core.adapters, applicants))


def reading(minute, value, quantity="power", minutes=5, **more):
    start, duration = NOON + timedelta(minutes=minute), timedelta(minutes=minutes)
    return Reading(quantity=quantity, value=value, start=start, duration=duration, **more)


async def post(head_end, device, readings):
    """As a protocol server stores a post: beside those of other devices."""
    await head_end.core.store.write(
        lambda tx: recording.record(tx, device, readings), registry.locks_of(device)
    )


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
