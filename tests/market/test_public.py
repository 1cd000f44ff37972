import importlib
import subprocess
import sys
from decimal import Decimal
from math import inf, nan

import numpy as np
import pytest

from gridcore.errors import TielineError
from market import auction, flexibility, pricing, tdr, vpp
from tests.market.flexibility.test_wire import MILLS

NAMES = ("tdr", "pricing", "auction", "vpp", "flexibility", "placement")
ONES, TARIFF = np.ones(2), pricing.Tariff.of(pricing.PricingSettings(), [False, True])
PV = vpp.Member(name="pv", low=0 * ONES, high=ONES)


@pytest.mark.parametrize("name", NAMES)
def test_each_export_is_a_class_or_a_function(name):
    package = importlib.import_module(f"market.{name}")
    assert all(callable(getattr(package, one)) for one in package.__all__)


def test_settings_and_commands_load_no_solver():
    code = (
        "import sys, tieline.config.markets, tieline.cli.market; sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_limit_on_the_feeder_holds_in_its_slot_alone():
    cleared = flexibility.clear(MILLS.feeder, MILLS.market, import_limit_kw=[inf, inf, inf, 21])
    assert cleared.kw.sum(axis=0) == pytest.approx([27, 27, 27, 21], abs=0.05)
    assert cleared.prices[-1] == pytest.approx([0.1, 0.1, 0.1, 0.3], abs=0.01)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: tdr.open_talks(10, [5, 5], [9]), "demand needs 2"),
        (lambda: tdr.open_talks(nan, [5], [9]), "target"),
        (lambda: tdr.open_talks(10, [5], [9], mode="Single"), "paper, single"),
        (lambda: tdr.close_round(tdr.open_talks(10, [5], [9]), [nan]), "answers needs 1"),
        (lambda: auction.clear({}, [], "VCG"), "cavallo, paper, vcg"),
        (lambda: pricing.schedule(ONES, [], TARIFF), "a row for each home"),
        (lambda: pricing.schedule(ONES[None], [pricing.Task("t", 1, 1, ONES)], TARIFF), "t's home"),
        (lambda: vpp.solve([PV], [1], vpp.Capacity(ONES[:1])), "pv's low needs 1"),
        (lambda: vpp.solve([PV], ONES, vpp.Prices(ONES[:1])), "per_kwh needs 2"),
        (lambda: vpp.solve([PV], [1, 0], vpp.Capacity(ONES)), "above 0"),
        (lambda: flexibility.clear(MILLS.feeder, MILLS.market, import_limit_kw=[1]), "4 values"),
    ],
)
def test_bad_input_is_named(call, reason):
    with pytest.raises(TielineError, match=reason):
        call()


def test_a_number_that_is_no_number_is_named():
    one = np.ones((1, 1))
    with pytest.raises(TielineError, match="1000 Wh at NaN needs finite numbers"):
        auction.clear({"a": [auction.Step(1000, Decimal("NaN"))]}, [auction.Step(1, Decimal(0))])
    with pytest.raises(TielineError, match="battery's stored must be a finite number"):
        vpp.Storage(10, stored=nan, floor=2)
    tariff = pricing.Tariff.of(pricing.PricingSettings(), [True])
    with pytest.raises(TielineError, match="stored needs 1 finite numbers"):
        pricing.schedule(one, [], tariff, pricing.Stores(one, one[0], np.array([nan])))
