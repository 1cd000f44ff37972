"""A DER that follows the event rules of IEEE 2030.5, written from those rules and nothing of ours.

It also holds the server to them: an event never changes, and one that is cancelled stays so.
"""

from dataclasses import dataclass, field

MODES = ("opModExpLimW", "opModImpLimW", "opModGenLimW", "opModLoadLimW", "opModMaxLimW")
SWITCHES = ("opModConnect", "opModEnergize")


def modes_of(control):
    found = {}
    for name in (*MODES, *SWITCHES):
        if (value := control[f"DERControlBase/{name}/value"]) is not None:
            found[name] = int(value) * 10 ** int(control[f"DERControlBase/{name}/multiplier"])
        elif value := control[f"DERControlBase/{name}"]:
            found[name] = value == "true" if name in SWITCHES else int(value)
    return found


@dataclass
class Event:
    text: list
    program: str
    start: int
    end: int
    created: int
    mrid: int
    modes: dict
    seen: int
    over: bool = False
    lost: set = field(default_factory=set)


class RuleBookDevice:
    def __init__(self, raw, edition):
        self.raw, self.edition = raw, edition
        self.events, self.primacy, self.defaults = {}, {}, {}
        self.now = 0

    async def poll(self, now):
        self.run_until(now)
        programs = await self.raw.programs("DERProgramList")
        self.primacy = {program["@href"]: int(program["primacy"]) for program in programs}
        self.defaults, listed = {}, set()
        for program in programs:
            default = await self.raw.get(program["DefaultDERControlLink/@href"])
            self.defaults[program["@href"]] = modes_of(default)
            if program["DERControlListLink/@all"] != "0":
                for control in await self.raw.items(program["DERControlListLink/@href"]):
                    listed.add(self._take(program["@href"], control, now))
        for mrid, event in self.events.items():
            if mrid not in listed and event.end > now:
                assert event.program not in self.primacy, "EVT-4: it left its list too soon"
                event.over = True
        self._settle()

    def _take(self, program, control, now):
        status, mrid = int(control["EventStatus/currentStatus"]), int(control["mRID"], 16)
        parts = (part for part in control.items if part.tag != "EventStatus")
        text = [(one.tag, one.text) for part in parts for one in part.element.iter()]
        start = int(control["interval/start"])
        end, created = start + int(control["interval/duration"]), int(control["creationTime"])
        new = Event(text, program, start, end, created, mrid, modes_of(control), now)
        known = self.events.get(mrid)
        assert known is None or known.text == text, "EVT-3: an event has changed"
        # One that comes back with its group is taken afresh.
        event = self.events[mrid] = new if known is None or known.over else known
        event.over = status in (2, 3, 4)
        return mrid

    def _ranked(self):
        live = (e for e in self.events.values() if not e.over and e.end > self.now)
        return sorted(live, key=lambda e: (self.primacy[e.program], -e.created, -e.mrid))

    def run_until(self, now):
        edges = {t for e in self.events.values() for t in (e.start, e.end) if self.now < t <= now}
        for self.now in sorted(edges | {now}):
            self._settle()

    def _settle(self):
        """EVT-10 and EVT-11: in 2018 a loser is not started, or is never taken up again."""
        ranked = self._ranked() if self.edition == "2018" else []
        for place, event in enumerate(ranked):
            is_due = event.seen < event.start == self.now
            for better in ranked[:place] if event.start <= self.now else ():
                if better.start <= self.now or (is_due and better.start < event.end):
                    event.lost |= (better.modes.keys() - better.lost) & event.modes.keys()

    def in_force(self):
        """DER-2: each mode from the best running event, or else from the best default."""
        running = [e for e in self._ranked() if e.start <= self.now]
        layers = [{k: v for k, v in e.modes.items() if k not in e.lost} for e in running]
        layers += [self.defaults[p] for p in sorted(self.defaults, key=self.primacy.get)]
        return {name: value for layer in reversed(layers) for name, value in layer.items()}

    def choices_among_dispatches(self):
        """Pairs of the head-end's own events between which the device would have to choose."""
        own = [e for e in self._ranked() if "-" in e.program]
        return [
            (one, other)
            for place, one in enumerate(own)
            for other in own[:place]
            if max(one.start, other.start, self.now) < min(one.end, other.end)
            and one.modes.keys() & other.modes.keys()
        ]
