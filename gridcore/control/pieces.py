"""A timeline cut into events that leave a device nothing to decide. No I/O."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

from gridcore.control.claims import Claim
from gridcore.control.timeline import Key, Segment, Setting, key_of

# A cancelled event stays listed until its end. What lies beyond the envelopes is replaced each
# time that they advance, so it goes out in parts that grow with their distance.
_PARTS = (3600, 6 * 3600, 86_400, 8 * 86_400, 64 * 86_400)


@dataclass(slots=True)
class Piece:
    """What one event says. Pieces that overlap in time have no mode in common, but for the ramp."""

    lane: Hashable
    start: float
    end: float
    settings: dict[Key, Setting]  # of its lane
    claims: list[Claim]  # that it carries out, the best first; a backstop even if it gives way
    rivals: list[Claim]  # for the same modes, that it leaves out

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


def owner_of(segment: Segment, key: Key) -> Hashable:
    """Whose event is to say a setting. None for what a default or a publication says."""
    claim = segment.settings[key].claim
    if claim.source.kind == "publication":
        return None
    # A backstop says its modes even where something is tighter, so that it is answered.
    if claim.source.kind == "backstop" or any(
        other.source.kind == "backstop" and key_of(other) == key for other in segment.claims
    ):
        return "backstop"
    if claim.fallback:
        return None
    return "envelope" if claim.source.kind == "envelope" else claim.source


def pieces_of(
    segments: Sequence[Segment], lanes: Callable[[Segment], dict[Hashable, list[Key]]]
) -> list[Piece]:
    """In each lane, one piece for as long as the same claims give the same values.

    `lanes` says which of a segment's settings go into one event.
    """
    pieces: list[Piece] = []
    open_: dict[Hashable, tuple[object, Piece]] = {}
    for segment in segments:
        before, open_ = open_, {}
        sent = [c for c in segment.claims if _is_sent(c) and c.mode != "ramp"]
        sent.sort(key=lambda claim: claim.rank)
        for lane, keys in lanes(segment).items():
            settings = {key: segment.settings[key] for key in keys}
            claims: list[Claim] = []
            rivals: list[Claim] = []
            for claim in sent:
                if (setting := settings.get(key_of(claim))) is not None:
                    is_carried = setting.claim is claim or claim.source.kind == "backstop"
                    (claims if is_carried else rivals).append(claim)
            if not claims:
                continue
            values = {key: setting.action for key, setting in settings.items()}
            mark = (values, {*map(_identity, claims)})
            if lane in before and before[lane][0] == mark:
                piece = before[lane][1]
                piece.end = segment.end
                piece.rivals += rivals
            else:
                piece = Piece(lane, segment.start, segment.end, settings, claims, rivals)
                pieces.append(piece)
            open_[lane] = mark, piece
    return pieces


def in_parts(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """The pieces, with what follows the last envelope row of a lane cut on a widening grid."""
    edges = {
        piece.lane: piece.end
        for piece in pieces
        if any(setting.source.kind == "envelope" for setting in piece.settings.values())
    }
    for piece in pieces:
        rest = piece
        if edges.get(piece.lane) == piece.start:
            for size in _PARTS:
                if rest.start < (cut := math.ceil(piece.start / size) * size) < piece.end:
                    yield replace(rest, end=cut)
                    rest = replace(rest, start=cut)
        yield rest
