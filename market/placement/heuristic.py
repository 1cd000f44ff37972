"""The greedy placement: strict deadlines first, each task where it adds least to the objective."""

from market.placement.machines import Machines
from market.placement.model import Placement, Problem, appraise


def _choose(pools: list[Machines], work: float, sent: float, due: float, weight: float) -> Machines:
    def rank(pool: Machines) -> tuple[bool, float, float]:
        end = pool.soonest(sent) + pool.tier.seconds(work)
        if end > due:
            return True, end, end
        return False, weight * pool.tier.cost(work) + (1 - weight) * end, end

    return min(pools, key=rank)


def place(problem: Problem) -> Placement:
    """Places every task. One that fits nowhere in time goes where it ends first."""
    pools = [Machines(tier) for tier in problem.usable]
    slowest = min(problem.usable, key=lambda tier: tier.gips)
    round_trip = 2 * max(tier.delay for tier in problem.usable)
    placed = []
    for number, request in sorted(enumerate(problem.requests), key=lambda r: r[1].deadline):
        due = request.deadline - slowest.seconds(request.operator) - round_trip
        answered = 0.0
        for task, work in sorted(enumerate(request.facilities), key=lambda t: -t[1]):
            pool = _choose(pools, work, 0.0, due, problem.weight)
            placed.append(pool.append(number, task, work, 0.0))
            answered = max(answered, placed[-1].end + pool.tier.delay)
        pool = _choose(pools, request.operator, answered, request.deadline, problem.weight)
        placed.append(pool.append(number, len(request.facilities), request.operator, answered))
    return appraise(problem, placed)
