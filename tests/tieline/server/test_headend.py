import asyncio
import json
import re
import signal
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event

from gridcore.clock import SimulatedClock, SystemClock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.uplink import Follower
from gridcore.vocabulary import Level, Reading
from tests.support.environment import peer_program
from tests.support.headend import NOON, enroll, make_head_end, serving, tieline
from tests.support.openadr import eventually
from tests.support.sep2 import Raw, mrid, xml
from tieline.agents.uplinks import open_uplink

HOUR = timedelta(hours=1)


def mirror(identity, watts):
    kind = {"dataQualifier": 2, "flowDirection": 1, "kind": 37, "uom": 38}
    reading = {"timePeriod": {"duration": 60, "start": int(NOON.timestamp())}, "value": watts}
    return xml(
        "MirrorUsagePoint",
        mRID=mrid(1),
        roleFlags="03",
        serviceCategoryKind=0,
        status=1,
        deviceLFDI=identity.lfdi.hex(),
        MirrorMeterReading={"mRID": mrid(2), "Reading": reading, "ReadingType": kind},
    )


async def test_all_that_was_acknowledged_is_there_after_kill_9(tmp_path):
    folder, quick = (
        tmp_path / "data",
        {"TIELINE_SEP2__POLL_RATE": "1", "TIELINE_OPENADR__POLL_RATE": "1"},
    )

    async def ask(*arguments):
        return json.loads((await asyncio.to_thread(tieline, folder, *arguments, "--json")).stdout)

    with serving(folder, **quick) as server:
        clients = []
        for kind in ("device", "ven"):
            await ask("enroll", kind, kind, "--out", tmp_path / kind)
            clients.append(open_uplink(Identity.load(tmp_path / kind), Follower(), SystemClock()))
            await clients[-1].start()
            await clients[-1].report(
                [Reading(quantity="power", value=1234, start=datetime.now(UTC))]
            )
        sent = await ask("dispatch", "--to", "all", "--for", "1h", "--level", "2")

        async def both_answered():
            replies = (await ask("events", "show", sent["id"]))["replies"]
            said = {(reply["device"], reply["status"]) for reply in replies}
            return (
                said >= {("device", "started"), ("ven", "opted_in")}
                and len(await ask("readings", "all")) == 2
            )

        await eventually(both_answered)
        for client in clients:
            await client.close()
        before = await ask("events", "show", sent["id"])
        server.send_signal(signal.SIGKILL)
        server.wait()
    with serving(folder) as server:
        assert await ask("events", "show", sent["id"]) == before
        assert [reading["value"] for reading in await ask("readings", "all")] == [1234, 1234]
        assert (
            "another server is running"
            in tieline(folder, "serve", "--sep2-port", 0, check=False).stderr
        )
    assert server.returncode == 0


async def test_the_answer_waits_for_the_commit(tmp_path):
    async with make_head_end(tmp_path, SimulatedClock(NOON)) as head_end:
        identity = await enroll(head_end, "meter")
        device, reached, release = Raw(head_end, identity), threading.Event(), threading.Event()

        await device.get("/edev")  # a first contact is itself recorded
        await head_end.core.clock.settle()

        def hold(statement):
            if statement == "COMMIT" and threading.current_thread().name.startswith("store-write"):
                reached.set()
                release.wait(60)

        @event.listens_for(head_end.core.store.engine, "checkout")
        def trace(driver, *_):
            driver.set_trace_callback(hold)

        async with device.session:
            posting = asyncio.ensure_future(device.request("POST", "/mup", mirror(identity, 700)))
            assert await asyncio.to_thread(reached.wait, 60)
            assert await device.status("/dcap") == 200  # the server is answering others meanwhile
            assert not posting.done()
            release.set()
            assert (await posting).status == 201
        assert [reading.value for reading in await head_end.fleet.readings()] == [700]


def test_a_commit_is_synced_before_its_writer_resumes(tmp_path):
    program = f"""
import asyncio, os
from gridcore.clock import SystemClock
from gridcore.store import Store, metadata

async def main():
    store = Store("sqlite:///{tmp_path}/x.db", SystemClock())
    await store.write(lambda tx: metadata.create_all(tx.connection))
    for _ in range(3):
        os.write(1, b"asked")
        await store.write(lambda tx: tx.touch("something"))
        os.write(1, b"acknowledged")

asyncio.run(main())
"""
    trace = tmp_path / "trace"
    command = [peer_program("strace"), "-f", "-y", "-e", "trace=fsync,fdatasync,write", "-o", trace]
    subprocess.run([*command, sys.executable, "-c", program], check=True, capture_output=True)
    steps = re.findall(r'"(asked|acknowledged)"|(sync)\(\d+<[^>]*x\.db-wal>', trace.read_text())
    order = " ".join(said or synced for said, synced in steps)
    assert order.count("asked sync acknowledged") == 3


async def test_two_head_ends_in_one_process_do_not_touch_each_other(tmp_path):
    one, two = (make_head_end(tmp_path / name, SimulatedClock(NOON)) for name in ("one", "two"))
    async with one, two:
        identity = await enroll(one, "home")
        await enroll(two, "home")
        await one.fleet.dispatch(Level(1), to="all", duration=HOUR)
        for head_end, status in ((one, 201), (two, 404)):
            device = Raw(head_end, identity)  # both trust the same root
            async with device.session:
                assert (
                    await device.request("POST", "/mup", mirror(identity, 700))
                ).status == status
        assert [len(await each.fleet.readings()) for each in (one, two)] == [1, 0]
        assert [len(await each.operator.events()) for each in (one, two)] == [1, 0]


async def test_a_handler_is_loaded_from_a_file_in_the_data_folder(tmp_path):
    (tmp_path / "welcome.py").write_text(
        "from datetime import timedelta\n"
        "from gridcore.bus import on\n"
        "from gridcore.facts import DeviceEnrolled\n"
        "from gridcore.vocabulary import Level\n"
        "@on(DeviceEnrolled)\n"
        "async def welcome(fact, fleet):\n"
        "    await fleet.dispatch(Level(1), to=fact.device, duration=timedelta(hours=1))\n"
    )
    clock = SimulatedClock(NOON)
    async with make_head_end(tmp_path, clock, server={"handlers": ["welcome.py"]}) as head_end:
        await enroll(head_end, "home")
        await clock.settle()
        assert [one.dispatch.to for one in await head_end.operator.events()] == ["home"]
    with pytest.raises(TielineError, match=r"'absent\.module'.* cannot be loaded"):
        async with make_head_end(tmp_path, server={"handlers": ["absent.module"]}):
            pass
