from datetime import UTC

import pytest

from gridcore.clock import SimulatedClock
from gridcore.results import Chart, Series
from tests.support.environment import ROOT
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.manual import blocks_of
from tieline.console.charts import layout

DELIVER = {"instruction": {"type": "setpoint", "watts": -2000}, "duration": "PT1H"}
LIMIT = {"instruction": {"type": "import_limit", "watts": 30_000}, "duration": "PT3H"}


@pytest.fixture
async def head_end(tmp_path):
    """The manual's flexibility market, and two plants."""
    for block in blocks_of(ROOT / "docs" / "flexibility.md"):
        if block.title:
            (tmp_path / block.title).write_text(block.text)
    plants = {"vpp": [{"group": "east"}, {"group": "west"}]}
    async with make_head_end(tmp_path, SimulatedClock(NOON), market=plants) as head_end:
        yield head_end


async def test_a_request_and_an_activation_are_answered_and_cancelled(head_end, api):
    async def run_of(asked):
        await head_end.fleet.clock.settle()
        (run,) = (await api(f"GET /market/runs?run={asked['id']}"))["items"]
        return run["mechanism"], run["status"]

    await enroll(head_end, "mill", "ven", groups=("north",))
    request = await api("POST /market/requests", 202, LIMIT)
    assert await run_of(request) == ("flexibility:north", "committed")
    later = DELIVER | {"group": "west", "start": f"{NOON:%F}T18:00:00Z"}
    activation = await api("POST /market/activations", 202, later)
    assert activation["end"] == f"{NOON:%F}T19:00:00Z"
    assert await run_of(activation) == ("vpp:west", "waiting")
    for asked in (request, activation):
        await api(f"POST /market/runs/{asked['id']}/cancel", 204)
        assert await run_of(asked) == (asked["mechanism"], "cancelled")
        await api(f"POST /market/runs/{asked['id']}/cancel", 409)
    sent = await head_end.operator.events(None)
    assert len(sent) == 2 and all(one.dispatch.cancelled for one in sent)
    await api(f"POST /market/runs/{NOON:%F}.1/cancel", 404)  # the day's clearing is no request
    assert not await head_end.operator.parked_facts()


async def test_what_a_mechanism_cannot_take_is_refused_with_the_reason(head_end, api):
    east = DELIVER | {"group": "east"}
    for path, body, reason in (
        ("activations", DELIVER, "one of: east, west"),
        ("activations", DELIVER | {"group": "north"}, "one of: east, west"),
        ("activations", east | {"instruction": {"type": "level", "level": 1}}, "setpoint, shed"),
        ("activations", east | {"instruction": {"type": "setpoint", "watts": -1e300}}, "unit"),
        ("activations", east | {"start": "2001-01-01T00:00:00Z"}, "past"),
        ("requests", DELIVER, "import_limit, export_limit, shed"),
        ("requests", {}, "needs a duration"),
        ("requests", LIMIT | {"duration": "P8D"}, "at most 7 days"),
    ):
        assert reason in (await api(f"POST /market/{path}", 422, body))["detail"]
    assert not await head_end.operator.market_runs()


@pytest.mark.parametrize(
    ("bars", "shown", "slanted"), [(4, 4, False), (24, 24, True), (90, 30, True)]
)
def test_every_bar_has_its_label_while_there_is_room(bars, shown, slanted):
    labels, series = [f"home-{n}" for n in range(bars)], [Series("kW", [1.0] * bars, "bar")]
    drawn = layout(Chart(name="c", title="", y_label="", labels=labels, series=series), UTC)
    assert (len(drawn.x_ticks), drawn.slanted) == (shown, slanted)
