"""The resources that the runner makes up, for either side."""

from collections.abc import Sequence
from typing import Any

from conformance.sep2.documents import Fields, new_mrid


def event(
    start: int,
    duration: int,
    created: int,
    body: Fields,
    *,
    respond: str = "03",
    spread_duration: int | None = None,
    spread_start: int | None = None,
) -> dict[str, Any]:
    return {
        "@responseRequired": respond,
        "mRID": new_mrid(),
        "description": "Conformance test",
        "creationTime": created,
        "EventStatus": {"currentStatus": 0, "dateTime": created, "potentiallySuperseded": False},
        "interval": {"duration": duration, "start": start},
        "randomizeDuration": spread_duration,
        "randomizeStart": spread_start,
        **body,
    }


def curve(kind: int, points: Sequence[tuple[int, int]], y_reference: int, created: int) -> Fields:
    return {
        "mRID": new_mrid(),
        "creationTime": created,
        "CurveData": [{"xvalue": x, "yvalue": y} for x, y in points],
        "curveType": kind,
        "xMultiplier": -2,
        "yMultiplier": -2,
        "yRefType": y_reference,
    }


def load_control(category: str = "FFFFFFFF") -> Fields:
    return {
        "deviceCategory": category,
        "drProgramMandatory": False,
        "DutyCycle": {"normalValue": 80},
        "loadShiftForward": False,
    }
