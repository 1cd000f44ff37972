"""Green Button: an Atom feed of NAESB ESPI resources, which find each other by their links."""

import re
from typing import Any, NamedTuple

from gridcore import binding
from gridcore.telemetry.meter_files.intervals import Interval, MeterData
from gridcore.telemetry.samples import ESTIMATED, GOOD, QUESTIONABLE
from gridcore.text import FileError

_WATT_HOURS, _DELTA = "72", "4"
_FLOWS = {"1": ("forward", 1), "19": ("reverse", -1), "4": ("", 1)}
_QUALITIES = {
    **dict.fromkeys(("7", "8", "9", "11", "12", "15"), ESTIMATED),
    **dict.fromkeys(("10", "13"), QUESTIONABLE),
}


class _Entry(NamedTuple):
    href: str
    links: set[str]
    title: str
    resource: Any

    def lies_under(self, other: "_Entry") -> bool:
        return bool(other.href) and any(h.startswith(f"{other.href}/") for h in self.links)


def _entries(root: Any, kind: str) -> list[_Entry]:
    found = []
    for entry in root.iter("{*}entry"):
        links = {(link.get("rel"), link.get("href", "")) for link in entry.iterfind("{*}link")}
        own = next((href.rstrip("/") for rel, href in links if rel == "self"), "")
        title = (entry.findtext("{*}title") or "").strip()
        for resource in entry.iterfind(f"{{*}}content/{{*}}{kind}"):
            found.append(_Entry(own, {href for _, href in links}, title, resource))
    return found


def _text(element: Any, path: str, default: str = "") -> str:
    return (
        element.findtext("/".join(f"{{*}}{step}" for step in path.split("/"))) or default
    ).strip()


def _one(label: str, linked: list[_Entry], every: list[_Entry], what: str, block: _Entry) -> _Entry:
    """The one that is linked to, or else the only one that there is."""
    if len(candidates := linked or every) != 1:
        problem = f"its links do not say which {what} this IntervalBlock belongs to"
        raise FileError(label, problem, block.resource.sourceline)
    return candidates[0]


def read(label: str, text: str, site: str | None) -> MeterData:
    """Without `site`, each UsagePoint's title must name one."""
    try:
        root = binding.parse(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode())
    except binding.MessageError as error:
        raise FileError(label, f"not valid XML: {error}") from error
    points, meters, kinds = (
        _entries(root, k) for k in ("UsagePoint", "MeterReading", "ReadingType")
    )
    data = MeterData(label, "green-button")
    series: dict[tuple[str, str, str], dict[str, list[Interval]]] = {}
    for block in _entries(root, "IntervalBlock"):
        meter = _one(label, [*filter(block.lies_under, meters)], meters, "MeterReading", block)
        kind = _one(label, [k for k in kinds if k.href in meter.links], kinds, "ReadingType", block)
        point = _one(label, [*filter(meter.lies_under, points)], points, "UsagePoint", block)
        unit, flow = _text(kind.resource, "uom"), _text(kind.resource, "flowDirection", "1")
        behaviour = _text(kind.resource, "accumulationBehaviour", _DELTA)
        if unit != _WATT_HOURS or behaviour != _DELTA or flow not in _FLOWS:
            data.left_out[
                f"uom {unit}, flowDirection {flow}, accumulationBehaviour {behaviour}"
            ] = None
            continue
        channel, sign = _FLOWS[flow]
        own = series.setdefault((point.href, point.title, channel), {}).setdefault(meter.href, [])
        own += (
            _interval(label, one, kind, sign) for one in block.resource.iter("{*}IntervalReading")
        )
    if site is not None and len({key[0] for key in series}) > 1:
        raise FileError(label, "it has several usage points, so title each with its site's name")
    for (href, title, channel), versions in series.items():
        if not channel and (href, title, "forward") in series:
            continue  # the net flow is in the other two already
        # A download may give the same energy by the day and by the hour.
        for interval in max(versions.values(), key=len):
            data.add(site or title, channel, interval)
    return data.checked()


def _interval(label: str, reading: Any, kind: _Entry, sign: int) -> Interval:
    try:
        power = int(_text(kind.resource, "powerOfTenMultiplier", "0"))
        start, seconds = (
            int(_text(reading, f"timePeriod/{name}")) for name in ("start", "duration")
        )
        wh = round(sign * float(_text(reading, "value")) * 10.0**power, 6) + 0.0
    except (ValueError, OverflowError):
        problem = "an IntervalReading needs a start, a duration and a value, each a number"
        raise FileError(label, problem, reading.sourceline) from None
    flags = (_text(one, "quality") for one in reading.iterfind("{*}ReadingQuality"))
    return Interval(start, seconds, wh, max((_QUALITIES.get(f, GOOD) for f in flags), default=GOOD))
