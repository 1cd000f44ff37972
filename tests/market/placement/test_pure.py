import math
import subprocess
import sys
from itertools import permutations, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from market.placement.checker import faults
from market.placement.exact import lower_bound, solve
from market.placement.heuristic import place
from market.placement.model import PAPER_TIERS, PlacementError, Problem, Request, Tier
from market.placement.pinning import pin
from market.placement.workload import draw_requests, machines_for

EDGE, FOG, CLOUD = PAPER_TIERS
LIGHT_SECOND = 299_792.458
WORKERS = {"e": "edge", "f": "fog", "c": "cloud"}


def drawn(count, pool, weight, seed=1):
    return Problem(draw_requests(count, seed), machines_for(count, pool), weight)


def problems(work, km, machines, requests, facilities):
    tier = st.tuples(st.sampled_from([1, 2]), st.floats(0, 3), km, machines, st.floats(0, 1))
    request = st.builds(
        Request,
        st.lists(work, max_size=facilities).map(tuple),
        work,
        st.integers(0, 16) | st.just(math.inf),
    )
    return st.builds(
        Problem,
        st.lists(request, min_size=1, max_size=requests),
        st.tuples(tier, tier).map(lambda two: [Tier("a", *two[0]), Tier("b", *two[1])]),
        st.sampled_from([0, 0.5, 1]),
    )


def true_optimum(problem):
    """Every order of the tasks on every choice of machine, in continuous time."""
    tasks = [(n, t) for n, r in enumerate(problem.requests) for t in range(len(r.tasks))]
    best = math.inf
    for order, tiers in product(permutations(tasks), product(problem.tiers, repeat=len(tasks))):
        free, answers, total = {}, [[] for _ in problem.requests], 0
        for (number, task), tier in zip(order, tiers, strict=True):
            request, sent = problem.requests[number], 0
            if task == len(request.facilities):
                sent = max(answers[number], default=0) if len(answers[number]) == task else math.inf
            work = request.tasks[task]
            end = free[tier] = max(free.get(tier, 0), sent + tier.delay) + tier.seconds(work)
            if end > request.deadline or end == math.inf:
                break
            answers[number].append(end + tier.delay)
            total += problem.weight * tier.cost(work) + (1 - problem.weight) * end
        else:
            best = min(best, total)
    return best


def tiny(work, km):
    small = problems(work, km, st.just(1), requests=2, facilities=2)
    return small.filter(lambda p: sum(len(r.tasks) for r in p.requests) <= 4)


def test_a_case_worked_by_hand():
    tiers = [Tier("near", 1, 1, 0), Tier("far", 2, 0.5, LIGHT_SECOND, network_price=0.25)]
    placed = place(Problem([Request((3000, 8000), 4000)], tiers, 0))
    spans = [(a.tier, a.start, a.end) for a in placed.assignments]
    assert spans == [("near", 0, 3), ("far", 1, 5), ("far", 7, 9)]
    assert (placed.cost, placed.makespan, placed.objective) == (6.5, 9, 17)


def test_the_strict_deadline_goes_first_and_a_missed_one_is_flagged():
    requests = [Request((5000,), 1000, 20), Request((1000,), 1000, 2), Request((9000,), 1000, 3)]
    placed = place(Problem(requests, [Tier("only", 1, 1, 0)], 1))
    assert [a.end for a in placed.assignments if a.task == 1] == [18, 2, 12]
    assert placed.late == [2]


def test_a_deadline_moves_a_task_off_the_cheapest_tier():
    def tiers(deadline):
        problem = Problem([Request((129_600,) * 2, 0, deadline)], PAPER_TIERS, 1)
        return [a.tier for a in place(problem).assignments[:2]]

    assert (tiers(30), tiers(15)) == (["cloud", "cloud"], ["cloud", "fog"])


@given(problems(st.floats(0, 9000), st.floats(0, 1e5), st.integers(1, 3), 6, 5))
def test_the_heuristic_is_always_feasible(problem):
    assert faults(problem, place(problem)) == []


@pytest.mark.parametrize(("pool", "weight"), [("cloud-rich", 0), ("edge-rich", 1)])
def test_1200_requests_are_all_on_time(pool, weight):
    problem = drawn(1200, pool, weight)
    placed = place(problem)
    assert (placed.late, faults(problem, placed)) == ([], [])


@settings(max_examples=40)
@given(tiny(st.sampled_from([2000, 4000, 6000]), st.just(0)))
def test_on_whole_seconds_the_program_finds_the_true_optimum(problem):
    best = true_optimum(problem)
    if best == math.inf:
        with pytest.raises(PlacementError, match="meets every deadline"):
            solve(problem)
    else:
        assert solve(problem).placement.objective == pytest.approx(best, rel=2e-4, abs=1e-5)


@settings(max_examples=40)
@given(tiny(st.floats(0, 5000), st.floats(0, 1e5)), st.sampled_from([0.5, 1, 2]))
def test_off_the_grid_the_bound_and_the_program_enclose_the_true_optimum(problem, slot):
    best = true_optimum(problem)
    assert lower_bound(problem, slot=slot) <= best + 1e-5
    try:
        placed = solve(problem, slot=slot).placement
    except PlacementError:
        assert any(request.deadline < math.inf for request in problem.requests)
    else:
        assert (placed.late, faults(problem, placed)) == ([], [])
        assert best <= placed.objective + 1e-9


def test_the_program_beats_the_heuristic_on_the_papers_workload():
    problem = drawn(3, "edge-rich", 0)
    best = solve(problem)
    assert best.proven
    assert (best.placement.late, faults(problem, best.placement)) == ([], [])
    assert 0.9 < lower_bound(problem) / best.placement.objective < 1
    assert 1.05 < place(problem).objective / best.placement.objective < 1.15


def test_a_program_that_is_cut_short_claims_no_optimum():
    try:
        assert not solve(drawn(10, "edge-rich", 1), seconds=1e-6).proven
    except PlacementError as error:
        assert "give it more time" in str(error)


def test_no_requests():
    problem = Problem([], PAPER_TIERS, 0)
    assert place(problem) == solve(problem).placement
    assert (lower_bound(problem), faults(problem, place(problem))) == (0, [])


def moved(placed, index, by=0.0, **changes):
    tasks = list(placed.assignments)
    one = replace(tasks[index], **changes)
    tasks[index] = replace(one, start=one.start + by, end=one.end + by)
    return replace(placed, assignments=tasks)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda p: replace(p, assignments=p.assignments[1:]), "placed 0 times"),
        (lambda p: replace(p, assignments=p.assignments * 2), "placed 2 times"),
        (lambda p: moved(p, 0, request=7), "request 7 does not exist"),
        (lambda p: moved(p, 0, machine=2), "cloud 2, which does not exist"),
        (lambda p: moved(p, 0, tier="moon"), "moon"),
        (lambda p: moved(p, 0, end=1.0), "does not last"),
        (lambda p: moved(p, 0, by=-0.001), "before its input arrives"),
        (lambda p: moved(p, 2, by=-0.001), "before it has the answer"),
        (lambda p: moved(p, 0, machine=p.assignments[1].machine), "overlaps"),
        (lambda p: moved(p, 2, by=60), "late, and not flagged"),
        (lambda p: replace(p, late=[0]), "flagged, but on time"),
        (lambda p: replace(p, cost=0.0), "the cost is"),
        (lambda p: replace(p, makespan=0.0), "the makespan is"),
        (lambda p: replace(p, summed_ends=0.0), "the sum of end times is"),
        (lambda p: replace(p, objective=0.0), "the objective is"),
    ],
)
def test_the_checker_finds(spoil, fault):
    problem = Problem([Request((90_000, 50_000), 9000, 30)], [replace(CLOUD, machines=2)], 0.5)
    placed = place(problem)
    assert faults(problem, placed) == []
    assert fault in "\n".join(faults(problem, spoil(placed)))


def test_the_checker_loads_no_other_part_of_placement():
    code = "import sys, market.placement.checker; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [m for m in loaded if m.startswith("market.placement.")] == ["market.placement.checker"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tier("edge", 0, 1, 0), "gips"),
        (lambda: Tier("edge", 1, math.nan, 0), "price"),
        (lambda: Request((-1,), 1), "size"),
        (lambda: Request((1,), 1, math.nan), "deadline"),
        (lambda: Problem([], [replace(EDGE, machines=0)], 0), "no machine"),
        (lambda: Problem([], [FOG, FOG], 0), "same name"),
        (lambda: Problem([], PAPER_TIERS, 2), "weight"),
        (lambda: solve(drawn(1200, "cloud-rich", 0)), "variables"),
        (lambda: solve(drawn(1, "cloud-rich", 0), slot=0), "slot"),
        (lambda: pin([1], {}), "no worker"),
        (lambda: pin([1], {"w": "gpu"}), "w has the tier 'gpu'; give one of edge, fog, cloud"),
        (lambda: pin([math.nan], WORKERS), "size"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(PlacementError, match=message):
        make()


def test_pinning_follows_speed_price_delay_and_deadline():
    assert pin([1, 3, 2], WORKERS) == ["e", "c", "f"]
    assert pin([1, 3, 2], WORKERS, weight=1, deadline=60) == ["c", "c", "c"]
    assert pin([0.001], WORKERS) == ["e"]
    assert pin([], WORKERS) == []


def test_pinning_spreads_the_work_when_no_deadline_can_be_met():
    pinned = pin([1] * 40, WORKERS | {"e2": "edge"}, weight=1, deadline=0)
    # By 9 s an edge worker has done 9, the fog 10.8 and the cloud 12.96.
    assert [pinned.count(worker) for worker in ("e", "e2", "f", "c")] == [9, 9, 10, 12]


def test_pinning_does_not_depend_on_the_order_of_the_workers():
    workers = {"a": "fog", "b": "fog", "c": "fog"}
    assert pin([3, 2, 1], workers) == pin([3, 2, 1], dict(reversed(workers.items())))
