"""The resources that the runner makes up, for either side."""

from collections.abc import Sequence
from typing import Any

from conformance.sep2.documents import Fields, link, new_mrid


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


def money(cents: int) -> Fields:
    return {"monetaryUnit": 840, "multiplier": -2, "value": cents}


def prepayment(mode: int, warn_at: int | None = None) -> Fields:
    """Its required links are the server's to set."""
    return {
        "mRID": new_mrid(),
        "AccountBalanceLink": link("/"),
        "CreditRegisterListLink": link("/"),
        "lowCreditWarningLevel": None if warn_at is None else money(warn_at),
        "prepayMode": mode,
        "PrepayOperationStatusLink": link("/"),
        "SupplyInterruptionOverrideListLink": link("/"),
    }
