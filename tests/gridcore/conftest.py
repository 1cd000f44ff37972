import pytest

from gridcore.clock import SimulatedClock
from gridcore.control import sites, targets
from gridcore.control.adapter import Receiver
from gridcore.core import Core
from gridcore.fleet import enrolment
from gridcore.store import metadata
from tests.support.headend import NOON


class Deaf(Receiver):
    def refusal(self, claim):
        return "it is deaf"


class RecordingAdapter:
    """A protocol that can say anything, except to devices whose names begin with `deaf`."""

    protocol = "test"

    def __init__(self, adapters):
        self.adapters = adapters
        self.calls = []

    def receivers(self, db, devices, since):
        return {d.id: Deaf() if d.name.startswith("deaf") else Receiver() for d in devices}

    def issue(self, tx, devices):
        found = sites.load(tx, self.adapters, devices, int(tx.time))
        targets.record(tx, found)
        for site in found:
            held = {name: one.revision for name, (one, _) in site.dispatches.items()}
            self.calls.append((site.device.name, held))

    def wake(self, tx):
        pass

    def remove_group(self, tx, group):
        pass

    def deliver(self, tx, device, message):
        return "it has no display"

    def devices_changed(self, tx, changes):
        pass


@pytest.fixture
def clock():
    return SimulatedClock(NOON)


@pytest.fixture
async def new_core(database_url, clock):
    """Makes cores on one database, as separate processes would have."""
    made = []

    async def make():
        core = Core(database_url, clock)
        core.adapter = RecordingAdapter(core.adapters)
        core.adapters.add(core.adapter)
        await core.store.write(lambda tx: metadata.create_all(tx.connection))
        made.append(core)
        return core

    yield make
    for core in made:
        await core.stop()
        await core.store.close()


@pytest.fixture
async def core(new_core):
    return await new_core()


@pytest.fixture
def admit(core):
    async def admit(name, *groups, kind="device", **details):
        lfdi = name.encode().ljust(20, b"\0")
        one = enrolment.Applicant(
            name=name, kind=kind, protocol="test", groups=groups, lfdi=lfdi, **details
        )
        return (await core.store.write(lambda tx: enrolment.enroll(tx, core.adapters, [one])))[0]

    return admit
