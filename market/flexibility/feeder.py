"""A radial feeder, in per unit."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from gridcore.errors import TielineError


class FeederError(TielineError):
    """`index` is the place of the branch at fault, among those given."""

    def __init__(self, problem: str, index: int | None = None) -> None:
        super().__init__(problem)
        self.index = index


@dataclass(frozen=True)
class Branch:
    """Flows count from `parent` to `node`, and the voltage limits hold at `node`."""

    name: str  # as messages call it: "branch 6", "line 12"
    parent: str
    node: str
    r: float
    x: float
    p_min: float = -math.inf
    p_max: float = math.inf
    q_min: float = -math.inf
    q_max: float = math.inf
    v_min: float = 0.95
    v_max: float = 1.05

    def problem(self) -> str | None:
        for key in ("r", "x", "p_min", "p_max", "q_min", "q_max", "v_min", "v_max"):
            value = getattr(self, key)
            if math.isnan(value) or (math.isinf(value) and key[0] not in "pq"):
                return f"has no value for {key}; fill it in"
        if self.r < 0:
            return "has a negative resistance"
        for key in "pqv":
            if getattr(self, f"{key}_min") > getattr(self, f"{key}_max"):
                return f"has {key}_min above {key}_max; swap them"
        if not 0 <= self.v_min <= self.v_max <= 2:
            return "has voltage limits outside 0 to 2; give them per unit, as 0.95 and 1.05"
        return None


def outwards(root: str, ends: Sequence[tuple[str, str]]) -> Iterator[tuple[int, bool]]:
    """The place of each branch that the root reaches, parents first, and whether it points back."""
    touching = defaultdict(list)
    for index, pair in enumerate(ends):
        for end in pair:
            touching[end].append(index)
    reached, queue = {root}, [root]
    for near in queue:
        for index in touching[near]:
            backwards = ends[index][0] != near
            if (far := ends[index][not backwards]) not in reached:
                reached.add(far)
                queue.append(far)
                yield index, backwards


def _check_loops(branches: Sequence[Branch]) -> None:
    leader: dict[str, str] = {}

    def find(node: str) -> str:
        while (above := leader.get(node, node)) != node:
            leader[node] = leader.get(above, above)
            node = above
        return node

    for index, branch in enumerate(branches):
        if (one := find(branch.parent)) == (other := find(branch.node)):
            raise FeederError(
                f"{branch.name}, from node {branch.parent} to node {branch.node}, closes a loop; "
                "the feeder must be radial, so correct its ends or leave out the open tie",
                index,
            )
        leader[other] = one


@dataclass(frozen=True)
class Feeder:
    """Row 0 of any array by node is the root, and row n is the far end of the nth branch.

    `read_feeder` makes one. Internal: `branches`, `descent`.
    """

    root: str
    branches: tuple[Branch, ...]
    base_kva: float = 1000.0
    source_voltage: float = 1.0
    loads: Mapping[str, complex] = field(default_factory=dict)  # kW + j kvar

    def __post_init__(self) -> None:
        if not self.branches:
            raise FeederError("the feeder has no branch")
        for index, branch in enumerate(self.branches):
            if problem := branch.problem():
                raise FeederError(f"{branch.name} {problem}", index)
        _check_loops(self.branches)
        reached = dict(outwards(self.root, [(b.parent, b.node) for b in self.branches]))
        for index, branch in enumerate(self.branches):
            which = f"{branch.name}, from node {branch.parent} to node {branch.node},"
            if index not in reached:
                problem = f"is on an island; connect it to the substation, node {self.root}"
                raise FeederError(f"{which} {problem}", index)
            if reached[index]:
                problem = f"points towards the substation, node {self.root}; swap its ends"
                raise FeederError(f"{which} {problem}", index)

    @cached_property
    def nodes(self) -> list[str]:
        return [self.root, *(branch.node for branch in self.branches)]

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {node: row for row, node in enumerate(self.nodes)}

    def row(self, node: str | int) -> int:
        """The index of `node` in arrays over the nodes. Raises KeyError for an unknown one."""
        return self._rows[str(node)]

    @cached_property
    def descent(self) -> list[tuple[int, int, Branch]]:
        """(row, the parent's row, branch), parents first."""
        order = outwards(self.root, [(b.parent, b.node) for b in self.branches])
        return [(i + 1, self.row(self.branches[i].parent), self.branches[i]) for i, _ in order]

    def scaled(self, *, limits: float = 1.0, impedances: float = 1.0) -> "Feeder":
        """A copy, with each branch's `limits` and `impedances` multiplied by these factors."""
        branches = (
            replace(
                b,
                r=b.r * impedances,
                x=b.x * impedances,
                p_min=b.p_min * limits,
                p_max=b.p_max * limits,
                q_min=b.q_min * limits,
                q_max=b.q_max * limits,
            )
            for b in self.branches
        )
        return replace(self, branches=tuple(branches))
