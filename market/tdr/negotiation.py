"""The negotiation as a state machine, in whole watts. No I/O."""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import ArrayLike

from gridcore.vocabulary import InvalidValueError
from market.checks import check_mode, check_rows
from market.history import Floats
from market.tdr.scores import FIRST_SCORE, rescore
from market.tdr.settings import Mode

MOST_ROUNDS = 10
BAND = 0.2
_RELAXED = 0.9
_TOLERANCE = 10


class Round(Struct, frozen=True):
    """What each home was asked to shed in one round, and what it answered, in W."""

    asked: list[float]  # 0: not asked
    answered: list[float]
    secured: float  # by the homes locked in so far


class Talks(Struct, frozen=True, kw_only=True):
    """Every list has an entry for each home."""

    target: float
    mode: Mode
    available: list[float]
    demand: list[float]
    weights: list[float]
    scores: list[float]
    asking: list[float]  # in the round under way; all 0 once the talks are over
    answers: list[float]  # the latest
    committed: list[float]
    locked: list[bool]
    stalls: int = 0
    rounds: tuple[Round, ...] = ()
    top_up: bool = False
    willing: list[bool] = []  # once all are locked: who has given all that it was asked for

    @property
    def over(self) -> bool:
        return not any(self.asking)

    @property
    def compliance(self) -> float:
        return sum(self.committed) / self.target if self.target else 1.0

    @property
    def messages(self) -> int:
        """Each request and its answer, and each commitment."""
        asked = sum(np.count_nonzero(one.asked) for one in self.rounds)
        return int(2 * asked + np.count_nonzero(self.committed))


def bounds(available: Floats) -> tuple[Floats, Floats]:
    mean = available.mean()
    return np.minimum((1 - BAND) * mean, available), np.minimum((1 + BAND) * mean, available)


def _fill(room: Floats, scores: Floats, amount: float) -> Floats:
    """Share out `amount`, the highest score first."""
    order = np.argsort(-scores, kind="stable")
    filled = np.empty(len(room))
    filled[order] = np.clip(amount - (np.cumsum(room[order]) - room[order]), 0, room[order])
    return filled


def allocate(available: Floats, scores: Floats, remainder: float) -> Floats:
    """The linear program of eq. 6. With one constraint, filling by score solves it exactly."""
    lower, upper = bounds(available)
    if lower.sum() > remainder:
        return lower * (remainder / float(lower.sum()))
    return lower + _fill(upper - lower, scores, remainder - lower.sum())


def _whole(watts: ArrayLike) -> Floats:
    return np.asarray(np.floor(np.maximum(np.asarray(watts, float), 0) + 1e-6))


def open_talks(
    target: float,
    available: ArrayLike,
    demand: ArrayLike,
    *,
    scores: ArrayLike = FIRST_SCORE,
    weights: ArrayLike = 1.0,
    mode: Mode = "paper",
    top_up: bool = False,
) -> Talks:
    """Open the first round of a negotiation for a cut of `target` W.

    For each home, `available` is the W that it could shed and `demand` the W that it draws. Homes
    with higher `scores` are asked for more, and `weights` say how fast each score moves; a single
    number holds for every home. `mode` is "paper", or "single" for one round. With `top_up`,
    further rounds ask willing homes for more than the paper's band allows, while the target is
    unmet. Raises InvalidValueError if the lengths disagree.
    """
    check_mode(mode, Mode)
    if not math.isfinite(target):
        raise InvalidValueError(f"the target is a number of watts, not {target}")
    lists = {"scores": scores, "weights": weights}
    given = {name: values for name, values in lists.items() if np.ndim(values)}
    check_rows(np.size(available), "home", available=available, demand=demand, **given)
    offered = _whole(available)
    nothing = np.zeros(len(offered))
    talks = Talks(
        target=float(_whole(target)),
        mode=mode,
        available=offered.tolist(),
        demand=(nothing + np.asarray(demand)).tolist(),
        weights=(nothing + np.asarray(weights)).tolist(),
        scores=(nothing + np.asarray(scores)).tolist(),
        asking=nothing.tolist(),
        answers=nothing.tolist(),
        committed=nothing.tolist(),
        locked=[False] * len(offered),
        top_up=top_up,
    )
    return _ask(talks)


def _ask(talks: Talks) -> Talks:
    available, remainder = np.array(talks.available), talks.target - sum(talks.committed)
    is_open = (available > 0) & ~np.array(talks.locked, bool)
    most = 1 if talks.mode == "single" else MOST_ROUNDS
    if remainder <= 0 or len(talks.rounds) >= most:
        return conclude(talks)
    if not is_open.any() or talks.stalls > 1:
        return _ask_for_more(talks)
    asking = available * is_open
    if talks.mode == "paper":
        remainder *= _RELAXED if talks.stalls else 1
        asking[is_open] = allocate(available[is_open], np.array(talks.scores)[is_open], remainder)
    asking = _whole(asking)
    return replace(talks, asking=asking.tolist()) if asking.any() else _ask_for_more(talks)


def _ask_for_more(talks: Talks) -> Talks:
    """A locked home is asked for its new total, the homes with the most to spare first."""
    if not (talks.top_up and talks.mode == "paper"):
        return conclude(talks)
    talks = conclude(replace(talks, willing=talks.willing or talks.locked))
    committed = np.array(talks.committed)
    room = (talks.available - committed) * talks.willing
    more = _whole(_fill(room, room, talks.target - committed.sum()))
    asking = np.where(more > _TOLERANCE, committed + more, 0)
    return replace(talks, asking=asking.tolist())


def _close_top_up(talks: Talks, asked: Floats, given: Floats) -> Talks:
    """A home that will not give more still gives what it had agreed to."""
    committed = np.maximum(talks.committed, np.minimum(given, asked))
    after = replace(
        talks,
        committed=committed.tolist(),
        willing=((given >= asked - _TOLERANCE) & talks.willing).tolist(),
        rounds=(*talks.rounds, Round(talks.asking, given.tolist(), float(committed.sum()))),
    )
    return _ask(after)


def close_round(talks: Talks, answers: ArrayLike) -> Talks:
    """Take the homes' `answers` in W, and return the talks at their next round or their end.

    Silence or a refusal is 0. Raises InvalidValueError unless there is one for each home.
    """
    check_rows(len(talks.asking), "home", answers=answers)
    asked, scores = np.array(talks.asking), np.array(talks.scores)
    given = np.where(asked > 0, np.minimum(_whole(answers), talks.available), 0)
    if talks.willing:
        return _close_top_up(talks, asked, given)
    latest, committed = np.where(asked > 0, given, talks.answers), np.array(talks.committed)
    locks = (given > 0) & (given >= asked - _TOLERANCE) & (talks.mode == "paper")
    committed += _fill(given * locks, scores, talks.target - committed.sum())
    locked = locks | talks.locked
    compliance = np.where(locked, committed, latest)
    after = replace(
        talks,
        scores=rescore(
            scores, np.array(talks.weights), np.array(talks.demand), compliance
        ).tolist(),
        answers=latest.tolist(),
        committed=committed.tolist(),
        locked=locked.tolist(),
        stalls=talks.stalls + (not locks.any()),
        rounds=(*talks.rounds, Round(talks.asking, given.tolist(), float(committed.sum()))),
    )
    return _ask(after)


def conclude(talks: Talks) -> Talks:
    """Homes still open give their last answer, scaled down together if that is too much."""
    standing = np.where(talks.locked, 0.0, talks.answers)
    remainder = talks.target - sum(talks.committed)
    if standing.sum() > remainder:
        exact = standing * remainder / standing.sum()
        standing = np.floor(exact)
        standing += _fill(np.ceil(exact) - standing, exact - standing, remainder - standing.sum())
    return replace(
        talks,
        asking=[0.0] * len(standing),
        committed=(standing + talks.committed).tolist(),
        locked=[True] * len(standing),
    )


def negotiate(talks: Talks, respond: Callable[[Floats], ArrayLike]) -> Talks:
    """Run the talks to their end in process."""
    while not talks.over:
        talks = close_round(talks, respond(np.array(talks.asking)))
    return talks
