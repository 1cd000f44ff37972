import pytest

from tests.fuzz import targets


@pytest.mark.parametrize("name", targets.TARGETS)
def test_each_target_takes_its_seeds_whole_and_cut_short(name):
    seeds = targets.seeds(name)[:20]
    assert seeds
    for seed in seeds:
        for data in (seed, seed[: len(seed) // 2], seed[1:]):
            targets.TARGETS[name](data)
