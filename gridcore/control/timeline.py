"""The timeline: all that addresses a site, resolved into segments that do not overlap. No I/O."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from gridcore.control import publications
from gridcore.control.claims import CAPPED, Claim, Source, level
from gridcore.control.publications import DeviceRules
from gridcore.vocabulary import Action, Ramp, Setpoint

Key: TypeAlias = tuple[str, str | None, str | None]  # mode, resource, and a price's program

_AT_ONCE = Ramp(0)
_TIES = {"backstop": 0, "dispatch": 1, "envelope": 2, "publication": 3, "default": 4}


class Setting(NamedTuple):
    """What holds in one mode. `capped_by` is a ceiling that has lowered the claim's own value."""

    action: Action
    claim: Claim
    capped_by: Claim | None = None

    @property
    def source(self) -> Source:
        return (self.capped_by or self.claim).source


class Segment(Struct, frozen=True, gc=False):
    start: float
    end: float
    settings: dict[Key, Setting]
    claims: list[Claim]  # all that address the site then, the outranked too


def key_of(claim: Claim) -> Key:
    if (dispatch := claim.dispatch) is None:
        return claim.mode, None, None
    return claim.mode, dispatch.resource, dispatch.program if claim.mode == "price" else None


def resolve(claims: Sequence[Claim], rules: DeviceRules, start: float, end: float) -> list[Segment]:
    """Segments that cover the time from `start` to `end`, cut wherever a claim begins or ends."""
    waiting = sorted(
        (c for c in publications.as_run(claims, rules) if max(c.start, start) < min(c.end, end)),
        key=lambda claim: -claim.start,
    )
    segments: list[Segment] = []
    active: list[Claim] = []
    while start < end:
        active = [claim for claim in active if claim.end > start]
        while waiting and waiting[-1].start <= start:
            active.append(waiting.pop())
        until = min([waiting[-1].start if waiting else end, *(claim.end for claim in active)])
        segments.append(Segment(start, min(until, end), _settings(active, rules), active))
        start = until
    return segments


def _settings(active: list[Claim], rules: DeviceRules) -> dict[Key, Setting]:
    rivals: dict[Key, list[Claim]] = {}
    published, ramps = [], []
    for claim in active:
        if claim.source.kind == "publication":
            published.append(claim)
        elif claim.mode == "ramp":
            ramps.append(claim)
        else:
            rivals.setdefault(key_of(claim), []).append(claim)
    winners = {key: _winner(key[0], claims) for key, claims in rivals.items()}
    if published:
        publications.prevail(winners, published, active, rules)
    settings = {key: _capped(key, claim, rivals) for key, claim in winners.items()}
    settings.update(_ramps(ramps, settings, active))
    return settings


def _tightness(claim: Claim) -> tuple[float, int, bool, tuple[object, ...]]:
    return level(claim.action), _TIES[claim.source.kind], not claim.is_ceiling, claim.rank


def _winner(mode: str, claims: list[Claim]) -> Claim:
    if len(claims) == 1:
        return claims[0]
    by_rank = sorted(claims, key=lambda claim: claim.rank)
    standing = [c for c in by_rank if c.dispatch is not None and not c.is_ceiling][:1]
    standing += [c for c in claims if c.is_ceiling and c.source.kind != "backstop"]
    standing = standing or [c for c in by_rank if c.source.kind == "default"][:1]
    standing += [c for c in claims if c.source.kind == "backstop"]
    return min(standing, key=_tightness) if mode in CAPPED else standing[0]


def _capped(key: Key, claim: Claim, rivals: dict[Key, list[Claim]]) -> Setting:
    """The site's ceilings hold for its set-points, and for each of its parts."""
    (mode, resource, _), action = key, claim.action
    if claim.dispatch is None or not (mode == "setpoint" or (resource and mode in CAPPED)):
        return Setting(action, claim)
    modes: tuple[str, ...] = (mode,)
    if isinstance(action, Setpoint):
        modes = ("import", "load") if action.watts > 0 else ("export", "generation")
    over = (c for m in modes for r in {None, resource} for c in rivals.get((m, r, None), ()))
    ceiling = min((c for c in over if c.is_ceiling), key=_tightness, default=None)
    if ceiling is None or level(ceiling.action) >= abs(level(action)):
        return Setting(action, claim)
    if not isinstance(action, Setpoint):
        return Setting(ceiling.action, claim, ceiling)
    most = level(ceiling.action)
    return Setting(Setpoint(most if action.watts > 0 else 0.0 - most), claim, ceiling)


def _ramps(
    ramps: list[Claim], settings: dict[Key, Setting], active: list[Claim]
) -> Iterator[tuple[Key, Setting]]:
    """A ramp comes with what it was given for, and of several the shortest holds."""
    if ramps:
        holding = {setting.claim.source for setting in settings.values()}
        outranked = {claim.source for claim in active if claim.mode != "ramp"} - holding
        given = [c for c in ramps if c.source.kind != "default" and c.source not in outranked]
        defaults = [c for c in ramps if c.source.kind == "default"]
        # The last of a key holds.
        defaults.sort(key=lambda claim: claim.rank, reverse=True)
        given.sort(key=lambda claim: getattr(claim.action, "seconds", 0), reverse=True)
        yield from ((key_of(claim), Setting(claim.action, claim)) for claim in defaults + given)
    for backstop in (claim for claim in active if claim.source.kind == "backstop"):
        for resource in {key[1] for key in settings}:
            yield ("ramp", resource, None), Setting(_AT_ONCE, backstop)
        break


def delay_for(source: Source, device_id: int, spread: float) -> int:
    """One site's share of a spread. It is the same whenever it is asked for."""
    digest = hashlib.sha256(f"{source.id} {device_id}".encode()).digest()
    return int.from_bytes(digest[:4]) % (int(spread) + 1)


def randomized(claims: list[Claim], device_id: int) -> list[Claim]:
    """Delay each randomized dispatch that meets another, so that their pieces can abut.

    One that is alone is left for the device to delay.
    """
    meeting = {
        one.source
        for one in claims
        if one.spread and one.dispatch is not None
        for other in claims
        if other.source != one.source
        and other.source.kind != "default"
        and max(one.start, other.start) < min(one.end + one.spread, other.end + other.spread)
    }

    def delayed(claim: Claim) -> Claim:
        delay = delay_for(claim.source, device_id, claim.spread)
        start, end = claim.planned[0] + delay, claim.planned[1] + delay
        held = {"start": max(start, claim.known), "end": min(end, claim.withdrawn)}
        return replace(claim, planned=(start, end), spread=0, **held)

    return [delayed(claim) if claim.source in meeting else claim for claim in claims]
