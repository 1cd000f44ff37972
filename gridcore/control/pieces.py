"""A timeline cut into events that leave a device nothing to decide. No I/O."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from gridcore.control.claims import Claim
from gridcore.control.timeline import Key, Segment, Setting, key_of

# A cancelled event stays listed until its end. What lies beyond the envelopes is replaced each
# time that they advance, so it goes out in parts that grow with their distance.
_PARTS = (3600, 6 * 3600, 86_400, 8 * 86_400, 64 * 86_400)


@dataclass(slots=True)
class Piece:
    """What one event says. `shared` is whether any other source competes within its lane."""

    lane: Hashable
    start: float
    end: float
    settings: dict[Key, Setting]  # of the lane; defaults too, for a field that modes share
    claims: list[Claim]  # that it carries out, the best first; a backstop even if it gives way
    rivals: list[Claim]  # of the lane, that it leaves out

    @property
    def planned_start(self) -> float:
        return max(claim.planned[0] for claim in self.claims)

    def is_whole(self, now: float) -> bool:
        """Whether it is one step of one source, uncut from `now` on, with no other in its way."""
        first, (start, end) = self.claims[0], self.claims[0].planned
        alone = all(claim.source == first.source for claim in (*self.claims, *self.rivals))
        return alone and (self.start, self.end) == (max(start, now), end)


def within_horizon(claims: Sequence[Claim], until: float) -> tuple[list[Claim], float]:
    """Without the envelopes' rows that start after `until`; and when the first of those starts."""
    kept, first = [], math.inf
    for claim in claims:
        if claim.source.kind == "envelope" and claim.planned[0] > until:
            first = min(first, claim.planned[0])
        else:
            kept.append(claim)
    return kept, first


def _is_sent(claim: Claim) -> bool:
    return not claim.fallback and claim.source.kind != "publication"


def _identity(claim: Claim) -> Hashable:
    # Whichever run loaded a row, it is the same row.
    return claim.source.kind == "envelope" or claim.source, claim.planned


def pieces_of(
    segments: Sequence[Segment],
    lane_of: Callable[[Key, Claim], Hashable],
    cuts: Callable[[Segment, Hashable], Hashable] = lambda *_: None,
) -> list[Piece]:
    """In each lane, one piece for as long as the same claims give the same values.

    A lane also begins a new piece whenever `cuts` gives something else for it.
    """
    pieces: list[Piece] = []
    open_: dict[Hashable, tuple[Hashable, Piece]] = {}
    for segment in segments:
        lanes: dict[Hashable, dict[Key, Setting]] = {}
        for key, setting in segment.settings.items():
            if setting.claim.source.kind != "publication":
                lanes.setdefault(lane_of(key, setting.claim), {})[key] = setting
        before, open_ = open_, {}
        in_lanes = [(lane_of(key_of(c), c), c) for c in segment.claims if _is_sent(c)]
        for lane, settings in lanes.items():
            sent = [claim for its_lane, claim in in_lanes if its_lane == lane]
            held = {id(setting.claim) for setting in settings.values()}
            modes = {key[0] for key in settings} - {"ramp"}
            claims, rivals = [], []
            for claim in sorted(sent, key=lambda claim: claim.rank):
                is_backstop = claim.source.kind == "backstop"
                carried = claim.mode in modes if is_backstop else id(claim) in held
                (claims if carried else rivals).append(claim)
            if not claims:
                continue
            values = {key: setting.action for key, setting in settings.items()}
            mark = (values, {*map(_identity, claims)}, cuts(segment, lane))
            if lane in before and before[lane][0] == mark:
                piece = before[lane][1]
                piece.end = segment.end
                piece.rivals += rivals
            else:
                piece = Piece(lane, segment.start, segment.end, settings, claims, rivals)
                pieces.append(piece)
            open_[lane] = mark, piece
    return pieces


def in_parts(pieces: Sequence[Piece]) -> list[Piece]:
    """The pieces, with what follows the last envelope row of a lane cut on a widening grid."""
    edges = {
        piece.lane: piece.end
        for piece in pieces
        if any(claim.source.kind == "envelope" for claim in piece.claims)
    }
    parts = []
    for piece in pieces:
        start, edge = piece.start, edges.get(piece.lane)
        for size in _PARTS if start == edge else ():
            if start < (cut := math.ceil(piece.start / size) * size) < piece.end:
                parts.append(Piece(piece.lane, start, cut, piece.settings, piece.claims, piece.rivals))
                start = cut
        parts.append(Piece(piece.lane, start, piece.end, piece.settings, piece.claims, piece.rivals))
    return parts
