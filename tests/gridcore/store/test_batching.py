import asyncio

from gridcore.store import StoreUnavailableError
from gridcore.store.batching import Batcher


async def outcomes(items, most):
    batches = []

    async def halve(some):
        batches.append(some)
        if "away" in some:
            raise StoreUnavailableError("away")
        return [item / 2 for item in some]

    batcher = Batcher(halve, most)
    results = await asyncio.gather(*map(batcher.submit, items), return_exceptions=True)
    return [type(one) if isinstance(one, Exception) else one for one in results], batches


async def test_items_that_wait_together_are_run_together():
    assert await outcomes([2, 4, 6], 2) == ([1, 2, 3], [[2, 4], [6]])


async def test_only_the_item_at_fault_gets_the_error():
    assert (await outcomes([2, "x", 6], 8))[0] == [1, TypeError, 3]


async def test_an_outage_is_not_tried_again_for_each_item():
    assert await outcomes([2, "away"], 8) == ([StoreUnavailableError] * 2, [[2, "away"]])
