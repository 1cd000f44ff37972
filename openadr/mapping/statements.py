"""Bills and notices as a VTN's reports. Words have no field there, so they ride in each uid."""

from datetime import timedelta
from decimal import Decimal
from typing import Any
from urllib.parse import parse_qsl, urlencode

import msgspec

from gridcore.vocabulary import Bill, Charge, Notice, Reading
from openadr.errors import ApplicationError, Code
from openadr.mapping.telemetry import whole_seconds
from openadr.reports import Offering, Point, Report, Sample
from openadr.terms import Unit

BILL, NOTICE = "x-BILL", "x-NOTICE"


def offerings(currency: str) -> tuple[Offering, Offering]:
    day, money = timedelta(days=1), Unit("currency", currency)

    def point(name: str, unit: Unit | None, kind: str) -> Point:
        second = timedelta(seconds=1)
        return Point(name, unit, kind, "Derived", min_period=second, max_period=day, on_change=True)

    bill = (
        point("energy", Unit("energyReal"), "usage"),
        point("total", money, "price"),
        point("charge", money, "price"),
    )
    notice = (point("notice", None, "x-notice"), point("figure", None, "x-figure"))
    return Offering(BILL, BILL, bill, day), Offering(NOTICE, NOTICE, notice, day)


def samples_of(message: Bill | Notice) -> list[Sample]:
    start, length = message.start, whole_seconds(message.end - message.start)
    if isinstance(message, Bill):
        label = urlencode({"program": message.program, "final": int(message.final)})
        samples = [
            Sample("energy", start, float(message.energy_wh), length, label=label),
            Sample("total", start, float(message.total), length, label=label),
        ]
        for line, charge in enumerate(message.charges):
            label = urlencode({"line": line, **msgspec.to_builtins(charge)})
            samples.append(Sample("charge", start, float(charge.amount), length, label=label))
        return samples
    label = urlencode({"topic": message.topic, "text": message.text})
    samples = [Sample("notice", start, float(len(message.readings)), length, label=label)]
    for line, figure in enumerate(message.readings):
        words = msgspec.to_builtins(figure).items()
        named = {key: text for key, text in words if key not in ("value", "start", "duration")}
        label, length = urlencode({"line": line, **named}), whole_seconds(figure.duration)
        samples.append(Sample("figure", figure.start, float(figure.value), length, label=label))
    return samples


def message_of(report: Report) -> Bill | Notice | None:
    """None if the report is neither, or holds only placeholders."""
    labelled: list[tuple[Sample, dict[str, Any]]] = [
        (sample, dict(parse_qsl(sample.label))) for sample in report.samples if not sample.missing
    ]
    heads = [(sample, words) for sample, words in labelled if sample.point in ("energy", "notice")]
    if report.name not in (BILL, NOTICE) or not heads:
        return None
    head, title = heads[0]
    start, end = head.start, head.start + head.duration
    try:
        lines = [(s, words) for s, words in labelled if s.point in ("charge", "figure")]
        lines.sort(key=lambda line: int(line[1].get("line", 0)))
        if report.name == NOTICE:
            figures = [
                words | {"value": s.value, "start": s.start, "duration": s.duration}
                for s, words in lines
            ]
            readings = msgspec.convert(figures, tuple[Reading, ...])
            topic, text = title.get("topic", ""), title.get("text", "")
            return Notice(topic=topic, text=text, start=start, end=end, readings=readings)
        charges = [{"amount": Decimal(str(s.value)), **words} for s, words in lines]
        return Bill(
            program=title.get("program", ""),
            start=start,
            end=end,
            energy_wh=msgspec.convert(head.value, float),
            charges=msgspec.convert(charges, tuple[Charge, ...]),
            final=title.get("final") != "0",
        )
    except (ValueError, ArithmeticError, msgspec.ValidationError) as error:
        raise ApplicationError(Code.INVALID_DATA, f"{report.name}: {error}") from error
