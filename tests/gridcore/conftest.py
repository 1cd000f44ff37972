import pytest

from gridcore.clock import SimulatedClock
from gridcore.core import Core
from gridcore.fleet import enrolment
from gridcore.store import metadata
from tests.support.headend import NOON


class RecordingAdapter:
    """A protocol that can say anything, except to devices whose names begin with `deaf`."""

    protocol = "test"

    def __init__(self):
        self.calls = []

    def check(self, db, dispatch, devices):
        return {d.id: "it is deaf" for d in devices if d.name.startswith("deaf")}

    def issue(self, tx, dispatch, devices):
        self.calls.append(("issue", dispatch.revision, [d.name for d in devices]))

    def withdraw(self, tx, dispatch, devices):
        self.calls.append(("withdraw", dispatch.revision, [d.name for d in devices]))

    def apply_defaults(self, tx, devices):
        return {}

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
        core.adapter = RecordingAdapter()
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
