from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from market.money import CENT, split


def test_the_spare_cent_goes_to_the_largest_remainder():
    assert split(Decimal("1.00"), [1, 1, 1, 0]) == [
        Decimal(x) for x in ("0.34", "0.33", "0.33", "0")
    ]
    assert split(Decimal("1.00"), [0, 0]) == [0, 0]


@given(st.integers(0, 10**7), st.lists(st.floats(0, 1e6), min_size=1).filter(any))
def test_shares_add_up_and_nothing_goes_to_a_weight_of_zero(cents, weights):
    shares = split(cents * CENT, weights)
    assert sum(shares) == cents * CENT
    assert all(share == 0 for share, weight in zip(shares, weights, strict=True) if not weight)
