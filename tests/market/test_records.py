"""What the first release's handlers stored must keep being read. Add samples; change none."""

import json
import struct
from datetime import datetime
from pathlib import Path

import msgspec
import pytest

from market.auction.meters import Metered
from market.auction.record import Slot
from market.flexibility.record import Day
from market.pricing.predictor import LoadHistory
from market.pricing.record import Booking, Hour
from market.requests import MarketRequestCancelled, MarketRequested
from market.tdr.record import Event
from market.vpp.record import Activation, Shortfall
from tests.release.stored import lost
from tests.support.headend import NOON

SAMPLES = json.loads((Path(__file__).parent / "first_records.json").read_text())
KINDS = {
    "tdr run": Event,
    "auction run": Slot,
    "auction metered": Metered,
    "pricing job": Booking,
    "pricing hours": dict[datetime, Hour],
    "pricing memory": LoadHistory,
    "vpp run": Activation,
    "vpp lapses": dict[str, Shortfall],
    "flexibility run": Day,
    "requested": MarketRequested,
    "cancelled": MarketRequestCancelled,
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_stored_record_loses_nothing(name):
    record = msgspec.json.decode(json.dumps(SAMPLES[name]), type=KINDS[name])
    assert lost(json.loads(msgspec.json.encode(record)), SAMPLES[name]) == []


def test_the_predictor_keeps_two_weeks_of_load_then_of_pv():
    hours = struct.pack("<672d", *[1.5] * 336, *[0.25] * 336)
    assert LoadHistory(NOON, {"a": hours}).expect(["a"], 1, "mean").tolist() == [[[1.5], [0.25]]]
