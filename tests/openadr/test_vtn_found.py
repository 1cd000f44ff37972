"""A running dispatch's past, and pushes that another process asks for."""

import asyncio
from datetime import timedelta

import pytest

from gridcore.clock import SystemClock
from gridcore.store import Store
from gridcore.store.outbox import Outbox
from gridcore.vocabulary import Level
from openadr import codec
from openadr.mapping.instructions import orders_of
from openadr.wire.events import read_event
from tests.support.headend import make_head_end
from tests.support.openadr import event_request, raw_ven


@pytest.mark.rule("OADR-20")
async def test_a_modified_dispatch_keeps_what_is_past(tmp_path):
    async with raw_ven(tmp_path) as ven:
        await ven.join()
        sent = await ven.fleet.dispatch(Level(1), to="ven-a", duration=timedelta(hours=1))

        async def intervals():
            said = await ven.send(event_request())
            return [(each["duration"], float(each["value"])) for each in said.parts("interval")]

        await ven.clock.advance(600)
        await ven.fleet.modify(sent.id, Level(2))
        assert await intervals() == [("PT10M", 1), ("PT50M", 2)]
        await ven.clock.advance(600)
        await ven.fleet.modify(sent.id, Level(3), duration=timedelta(minutes=50))
        kept = [("PT10M", 1), ("PT10M", 2), ("PT30M", 3)]
        assert await intervals() == kept
        (given,) = codec.read((await ven.send(event_request())).body).model.oadr_event
        assert orders_of(read_event(given), None)[0].instruction == Level(3)
        await ven.clock.advance(60)
        await ven.fleet.cancel(sent.id)
        assert await intervals() == kept


async def test_a_sender_has_heard_of_the_change_that_another_process_enqueued(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        store = Store(head_end.core.store.engine.url, SystemClock())  # it follows nobody
        outbox, touched, seen = Outbox(store), set(), asyncio.Queue()
        store.on_change(touched.update)
        await store.catch_up()

        async def send(key, failing_for):
            seen.put_nowait("news" in touched)

        outbox.register("test", send)
        await head_end.core.store.write(lambda tx: (tx.touch("news"), tx.enqueue("test", ["k"])))
        await outbox.start()
        try:
            assert await seen.get()
        finally:
            await outbox.close()
            await store.close()
