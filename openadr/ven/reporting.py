"""The reports that a VEN owes: a state machine fed with requests, samples and the time.

Samples are numbered as they are stored, and each request has a cursor into them. A batch is
fixed before it is sent, so that what is sent again after a lost answer is the very same.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from msgspec import Struct
from msgspec.structs import replace

from openadr.errors import ApplicationError, Code
from openadr.mapping.telemetry import placeholder
from openadr.reports import METADATA, STATUS, UNCHANGED, Offering, Report, Request, Sample, offered
from openadr.terms import ZERO
from openadr.ven.state import State

_BATCH = 500
_UPDATE = 4000
_SKEW = 60  # a start this near is the VTN's "now"
_MOST_LATE = 30  # periods; a longer backlog goes in large batches, not report by report
_KEPT_UNSENT = timedelta(days=31).total_seconds()


class Source(Struct):
    """An offering, and where its next request takes up if the last was voided."""

    offering: Offering
    recorded: bool = False  # its samples are handed in, and each goes out once, as it is
    singly: bool = False  # each interval goes in an update of its own, to be refused alone
    cursor: int | None = None
    batch_end: int = 0


class ActiveRequest(Struct):
    request: Request
    due: float
    cursor: int = 0
    batch_end: int = 0  # of a batch that was sent and not yet acknowledged
    final: bool = False
    since: float = 0  # what was sampled before is not wanted
    last: dict[str, Sample] = {}  # for reports on change


@dataclass
class Update:
    at: float
    reports: list[Report] = field(default_factory=list)
    parts: list[tuple[ActiveRequest, bool]] = field(default_factory=list)  # and whether more waits


def _thinned(samples: Iterable[Sample], period: float, granularity: float) -> list[Sample]:
    """Instants: the first at or after each multiple of the granularity. Spans: their sum."""
    kept: dict[tuple[str, float], Sample] = {}
    for sample in samples:
        start = sample.start.timestamp()
        key = sample.point, start // granularity
        if not sample.duration:
            if (start - period) // granularity != key[1]:
                kept[key] = sample
        elif (so_far := kept.get(key)) is None:
            kept[key] = sample
        elif isinstance(so_far.value, float) and isinstance(sample.value, float):
            kept[key] = replace(
                so_far,
                value=so_far.value + sample.value,
                duration=sample.start + sample.duration - so_far.start,
                quality=so_far.quality or sample.quality,
            )
    return [*kept.values()]


def _changes(samples: Iterable[Sample], last: dict[str, Sample], now: datetime) -> list[Sample]:
    last, kept = dict(last), []
    for sample in samples:
        before = last.get(sample.point)
        if sample.duration or before is None or before.value != sample.value:
            last[sample.point] = sample
            kept.append(sample)
    steady = last.keys() - {sample.point for sample in kept}
    return kept + [
        replace(last[name], start=now, quality=UNCHANGED)
        for name in sorted(steady)
        if not (last[name].duration or last[name].missing)
    ]


class Reporting:
    def __init__(self, state: State) -> None:
        self._state = state
        self.sources = state.load("source", Source)
        self.running = state.load("request", ActiveRequest)
        self._has_new_samples = {name for name, source in self.sources.items() if source.recorded}

    def offerings(self) -> list[Offering]:
        return [source.offering for source in self.sources.values()]

    def offer(self, offering: Offering, *, recorded: bool, singly: bool) -> None:
        known = self.sources.get(offering.id)
        source = replace(known, offering=offering) if known else Source(offering, recorded, singly)
        self.sources[offering.id] = source
        self._state.put("source", offering.id, source)

    def withdraw(self, offering_id: str) -> None:
        del self.sources[offering_id]
        self._state.drop("source", offering_id)

    def record(self, offering_id: str, samples: Sequence[Sample], now: float) -> None:
        self._state.add_samples(samples, now)
        self._has_new_samples.add(offering_id)

    def accept(self, requests: Sequence[Request], now: float) -> None:
        """All or none."""
        for request in requests:
            if request.id in self.running and self.running[request.id].request != request:
                raise ApplicationError(
                    Code.INVALID_ID, f"the reportRequestID {request.id!r} is in use"
                )
            if request.offering != METADATA:
                offered(request, self.offerings())
        with self._state.atomic():
            for request in requests:
                if request.id not in self.running:
                    self._save(self._begin(request, now))

    def _begin(self, request: Request, now: float) -> ActiveRequest:
        source = self.sources.get(request.offering)
        if source is None or not request.report_back:
            return ActiveRequest(request, now)
        start = request.start.timestamp() if request.start else now
        if source.recorded or (source.cursor is not None and start <= now + _SKEW):
            self._has_new_samples.add(request.offering)
            return ActiveRequest(request, max(now, start), source.cursor or 0, source.batch_end)
        due = self._boundary(request, max(now, start))
        return ActiveRequest(request, due, self._state.last_number_before(start), since=start)

    @staticmethod
    def _boundary(request: Request, after: float) -> float:
        period = request.report_back.total_seconds()
        end = request.end.timestamp() if request.end else math.inf
        return min((after // period + 1) * period, end)

    def _save(self, running: ActiveRequest) -> None:
        self.running[running.request.id] = running
        self._state.put("request", running.request.id, running)

    def _end(self, running: ActiveRequest, resumable: bool) -> None:
        request = running.request
        self.running.pop(request.id, None)
        self._state.drop("request", request.id)
        if request.report_back and (source := self.sources.get(request.offering)):
            keep = resumable or source.recorded
            source.cursor = running.cursor if keep else None
            source.batch_end = running.batch_end if keep else 0
            self._state.put("source", request.offering, source)

    def void(self, *, metadata_too: bool = False) -> None:
        """Rule 306. What was still to be sent waits for the next request."""
        with self._state.atomic():
            for running in sorted(self.running.values(), key=lambda each: -each.cursor):
                if metadata_too or running.request.offering != METADATA:
                    self._end(running, resumable=True)

    def cancel(self, request_ids: Sequence[str], last_report: bool, now: float) -> None:
        for name in request_ids:
            if name not in self.running:
                raise ApplicationError(Code.INVALID_ID, f"the reportRequestID {name!r} is unknown")
        for name in dict.fromkeys(request_ids):
            if last_report:
                self._save(replace(self.running[name], final=True, due=now))
            else:
                self._end(self.running[name], resumable=False)

    def _is_prompt(self, running: ActiveRequest) -> bool:
        """Whether it takes each recorded sample as it comes."""
        request, source = running.request, self.sources.get(running.request.offering)
        if source is None or not source.recorded or running.final or not request.report_back:
            return False
        fastest = source.offering.points[0].min_period or ZERO
        return request.report_back <= max(request.granularity, fastest)

    def _due(self, running: ActiveRequest) -> float:
        request = running.request
        if not self._is_prompt(running):
            return running.due
        if request.offering in self._has_new_samples:
            return request.start.timestamp() if request.start else 0
        return request.end.timestamp() if request.end else math.inf

    def realign(self, now: float) -> None:
        """So that a clock that was put back leaves no report waiting for the difference."""
        for running in self.running.values():
            request, latest = running.request, now
            if request.report_back > ZERO and not running.final:
                start = request.start.timestamp() if request.start else now
                latest = self._boundary(request, max(now, start))
            running.due = min(running.due, latest)

    def next_due(self) -> float:
        """Of the next report but metadata."""
        updates = (each for each in self.running.values() if each.request.offering != METADATA)
        return min(map(self._due, updates), default=math.inf)

    def next_metadata(self) -> ActiveRequest | None:
        asked = (each for each in self.running.values() if each.request.offering == METADATA)
        return min(asked, key=lambda running: running.due, default=None)

    def prepare(self, now: float) -> Update | None:
        """The next update to send, if one is due. It may be empty, and must then be settled too."""
        due = [
            running
            for running in self.running.values()
            if running.request.offering != METADATA and self._due(running) <= now
        ]
        due = [running for running in due if running.batch_end] or due
        due.sort(key=lambda running: running.request.offering)
        update, size = Update(now), 0
        with self._state.atomic():
            for running in due:
                request, source = running.request, self.sources[running.request.offering]
                # Some VTNs fail on a status, which must not hold up the readings.
                alone = source.singly or source.offering.name == STATUS
                if update.reports and (alone or size >= _UPDATE):
                    break
                samples, more = self._samples(running, source, now)
                update.parts.append((running, more))
                if samples:
                    name = source.offering.name
                    update.reports.append(Report(request.id, request.offering, name, (*samples,)))
                    size += len(samples)
                    if alone:
                        break
        return update if due else None

    def _is_in_step(self, running: ActiveRequest, now: float) -> bool:
        """Whether its next report holds one period's samples, however late it is (rule 317)."""
        request, source = running.request, self.sources.get(running.request.offering)
        if source is None or source.recorded or running.final:
            return False
        is_over = request.end is not None and request.end.timestamp() <= now
        return not is_over and now - running.due < _MOST_LATE * request.report_back.total_seconds()

    def _samples(
        self, running: ActiveRequest, source: Source, time: float
    ) -> tuple[list[Sample], bool]:
        request, offering, more = running.request, source.offering, False
        now = datetime.fromtimestamp(int(time), UTC)
        points = [point for point in offering.points if point.id in request.points]
        if not (request.report_back or offering.is_history):
            samples = [*filter(None, (self._state.latest(point.id) for point in points))]
        else:
            most = len(points) * (1 if source.singly else max(1, _BATCH // len(points)))
            before = math.inf
            if in_step := self._is_in_step(running, time):
                before = running.due + (offering.points[0].min_period or ZERO).total_seconds()
            rows = self._state.samples(request.points, running.cursor, most, before)
            more = len(rows) == most or bool(running.batch_end and not in_step)
            if running.batch_end:
                rows = [row for row in rows if row[0] <= running.batch_end]
            if rows:
                running.batch_end = rows[-1][0]
                self._save(running)
            elif source.recorded and not running.final:
                return [], more
            samples = [sample for _, sample in rows]
            if not source.recorded:
                samples = self._shaped(running, offering, samples, now)
            if not samples and (more or (running.cursor and offering.is_history)):
                return [], more
        present = {sample.point for sample in samples}
        when = (samples[0].start, samples[0].duration) if samples else (now,)
        return samples + [placeholder(p, *when) for p in points if p.id not in present], more

    def _shaped(
        self, running: ActiveRequest, offering: Offering, samples: list[Sample], now: datetime
    ) -> list[Sample]:
        request = running.request
        if running.since:  # but a span that ends after it is
            samples = [
                s
                for s in samples
                if (s.start + s.duration).timestamp() > running.since
                or s.start.timestamp() == running.since
            ]
        if request.end:
            samples = [sample for sample in samples if sample.start < request.end]
        if offering.is_history:
            return [each for each in samples if request.start and each.start >= request.start]
        if not request.granularity:
            return _changes(samples, running.last, now)
        period = (offering.points[0].min_period or ZERO).total_seconds()
        granularity = request.granularity.total_seconds()
        return _thinned(samples, period, granularity) if granularity > period else samples

    def settle(self, update: Update) -> None:
        """The update was acknowledged, or refused for good."""
        sent, now = {report.request: report.samples for report in update.reports}, update.at
        with self._state.atomic():
            for running, more in update.parts:
                request = running.request
                running.cursor, running.batch_end = running.batch_end or running.cursor, 0
                if request.report_back and (source := self.sources.get(request.offering)):
                    source.cursor = running.cursor if source.recorded else None
                    source.batch_end = 0
                if not request.granularity:
                    running.last = running.last | {s.point: s for s in sent.get(request.id, ())}
                over = request.end is not None and request.end.timestamp() <= now
                if more:
                    self._save(running)
                elif running.final or over or request.report_back <= ZERO:
                    self._end(running, resumable=False)
                else:
                    served = running.due if self._is_in_step(running, now) else now
                    running.due = self._boundary(request, served)
                    self._save(running)
            for name in {running.request.offering for running, _ in update.parts}:
                if name in self._has_new_samples and not self._has_unsent(name):
                    self._has_new_samples.discard(name)

    def _has_unsent(self, offering_id: str) -> bool:
        return any(
            self._state.samples(running.request.points, running.cursor, 1)
            for running in self.running.values()
            if running.request.offering == offering_id and self._is_prompt(running)
        )

    def prune(self, now: float) -> None:
        """Drop what is older than the history on offer, unless it has yet to be sent."""
        with self._state.atomic():
            for name, source in self.sources.items():
                if source.offering.is_history:
                    continue
                cursors = [r.cursor for r in self.running.values() if r.request.offering == name]
                idle = (
                    (0 if source.recorded else math.inf) if source.cursor is None else source.cursor
                )
                held = source.offering.history.total_seconds()
                for point in source.offering.points:
                    self._state.prune(point.id, now - held, min(cursors, default=idle))
                    self._state.prune(point.id, now - max(held, _KEPT_UNSENT), math.inf)
