from datetime import timedelta

import pytest

from gridcore.errors import TielineError
from gridcore.settings import convert_settings
from gridcore.uplink import Order
from gridcore.vocabulary import Shed
from market.flexibility.handlers import FlexibilityMarket
from market.flexibility.settings import ClearingSettings
from tests.support.headend import NOON, make_head_end
from tieline.config.markets import MarketSettings

FEEDER = {"feeder": "feeder.csv", "market": "market.toml"}
SHED = Order(id="1", instruction=Shed(1000), start=NOON, duration=timedelta(hours=1))


@pytest.mark.parametrize(
    ("market", "reason"),
    [
        ({"tdr": {}, "vpp": {}}, 'a shed.*follow_upstream = false.*"shed" out of'),
        ({"tdr": {}, "flexibility": FEEDER}, "a shed"),
        ({"vpp": {}, "flexibility": FEEDER}, "a shed"),
        ({"tdr": [{"group": "a"}, {"group": "b"}]}, "for 'a' and .* for 'b'"),
        ({"vpp": [{"services": ["price"]}, {"group": "b", "services": ["vars"]}]}, "a plant"),
        ({"auction": [{}, {}]}, "have the group 'all'"),
    ],
)
async def test_two_that_would_answer_one_order_stop_the_start(tmp_path, market, reason):
    with pytest.raises(TielineError, match=reason):
        async with make_head_end(tmp_path, market=market, upstream={"identity": "node"}):
            pass


@pytest.mark.parametrize(
    ("market", "takers"),
    [
        ({"tdr": {}, "vpp": {"services": ["capacity"]}, "pricing": {}}, ["tdr:all"]),
        ({"tdr": {}, "vpp": {"follow_upstream": False}}, ["tdr:all"]),
        ({"tdr": [{"follow_upstream": False}, {"group": "b"}]}, ["tdr:b"]),
        ({"tdr": {"follow_upstream": False}, "vpp": {}}, ["vpp:all"]),
    ],
)
def test_what_is_allowed_leaves_a_shed_to_one(tmp_path, market, takers):
    handlers = convert_settings(market, MarketSettings).handlers(tmp_path, has_upstream=True)
    assert [one.handler_name for one in handlers if one.takes(SHED)] == takers


@pytest.mark.parametrize("follows", [True, False])
def test_a_flexibility_market_can_be_kept_for_the_operator(follows):
    assert FlexibilityMarket(ClearingSettings(follow_upstream=follows), None).takes(SHED) == follows


def test_with_no_upstream_any_mechanisms_run_together(tmp_path):
    settings = convert_settings({"tdr": {}, "vpp": {}}, MarketSettings)
    assert len([*settings.handlers(tmp_path, has_upstream=False)]) == 2
