"""Forgetting dispatches, backstops, defaults and memberships, some time after they are over."""

from functools import partial

from sqlalchemy import exists, select

from gridcore.control import tables
from gridcore.devices import history
from gridcore.store import Store
from gridcore.store.expiry import delete_where


async def forget_before(store: Store, end: float) -> None:
    sent, versions = tables.dispatches, tables.instructions
    over = select(sent.c.id).where(sent.c.until < end)
    parts = (tables.replies, tables.opt_outs, tables.targets)
    for table in parts:
        await delete_where(store, table, table.c.dispatch_id.in_(over))
    bare = [~exists().where(table.c.dispatch_id == sent.c.id) for table in parts]
    await delete_where(store, sent, (sent.c.until < end) & bare[0] & bare[1] & bare[2])
    ended = select(versions.c.id).where(versions.c.kind == "backstop", versions.c.until < end)
    answers = tables.backstop_replies
    await delete_where(store, answers, answers.c.backstop_id.in_(ended))
    await delete_where(store, versions, versions.c.until < end)
    while await store.write(partial(history.prune, before=end), locks=()):
        pass
