"""Billing, and the fleet's Bill in it."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from gridcore.control import audiences
from gridcore.vocabulary import Bill, Device
from ieee2030_5 import model as m
from ieee2030_5.server import documents, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.sets import prepayment
from ieee2030_5.server.sets.messaging import interval_of
from ieee2030_5.server.sets.pricing import kilowatt_hours
from ieee2030_5.server.sets.programs import assigned_list
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import active_list, operator_list

_AGREEMENT = "/bill/*/ca/*"
_BY_NAME, _BY_DESCRIPTION = "customer_name+ mrid-", "description+ mrid-"
_BY_PERIOD = "interval.start- href+"
_MONEY_EXPONENT = -4
_CHARGE_KINDS = ("consumption", "rebate", "auxiliary", "demand", "tax")
_KEPT = 400 * 86_400


def _money(amount: Decimal) -> int:
    if (
        not amount.is_finite()
        or abs(units := round(amount.scaleb(-_MONEY_EXPONENT))) > values.INT32
    ):
        raise RequestError(f"a charge of {amount} does not fit IEEE 2030.5; the most is 214748")
    return units


def present_bill(view: View, device: Device, bill: Bill) -> None:
    """File a bill in the device's own account, under an agreement for its program."""
    audience, period = audiences.own(device.id), interval_of(bill.start, bill.end)
    if not abs(bill.energy_wh) < 2**47:
        raise RequestError("its energy is larger than IEEE 2030.5 can carry")
    charges = [
        m.Charge(
            kind=_CHARGE_KINDS.index(charge.kind),
            value=_money(charge.amount),
            description=values.text(charge.description, 20) or None,
        )
        for charge in bill.charges
    ]
    account = f"/bill/{audience}"
    agreement = f"{account}/ca/{values.token(bill.program)}"
    series = f"{agreement}/{'ver' if bill.final else 'pro'}/1"
    reading_set, summary = f"{series}/brs/{period.start}", f"{agreement}/bp/{period.start}"
    filed: list[Document] = []

    def file(
        href: str, kind: Callable[..., Any], until: float | None = None, **fields: Any
    ) -> None:
        if issubclass(kind, m.IdentifiedObject):  # type: ignore[arg-type]
            fields["mrid"] = view.context.mrid(device.enrolled, href)
        filed.append(Document(href, href.rpartition("/")[0], audience, kind(**fields), None, until))

    file(
        account,
        m.CustomerAccount,
        currency=values.currency_number(view.context.core.currency),
        customer_name=values.text(device.name, 42),
        price_power_of_ten_multiplier=_MONEY_EXPONENT,
    )
    file(agreement, m.CustomerAgreement, description=values.text(bill.program))
    file(series, m.HistoricalReading if bill.final else m.ProjectionReading, description="Bills")
    until, old = bill.end.timestamp() + _KEPT, documents.get(view.db, reading_set)
    version = ((old.model.version or 0) + 1) % 2**16 if old else None
    file(reading_set, m.BillingReadingSet, until, time_period=period, version=version)
    energy = round(bill.energy_wh)
    file(
        f"{reading_set}/br/1",
        m.BillingReading,
        until,
        time_period=period,
        value=energy,
        charge=charges,
    )
    if bill.final or not documents.get(view.db, reading_set.replace("/pro/", "/ver/")):
        total = sum(charge.value for charge in charges)
        file(
            summary,
            m.BillingPeriod,
            until,
            interval=period,
            bill_to_date=total,
            status_time_stamp=view.now,
        )
    documents.put(view.tx, *filed)
    if bill.final:
        prepayment.debit(view, device, bill)


def _unit(view: View, path: ResolvedPath) -> m.ReadingType:
    unit: m.ReadingType = view.stored(path) or kilowatt_hours(exponent=0)
    return unit


def _has_current_set(view: View, series: Any) -> bool:
    return any(view.during(one.time_period) for one in view.stored_in(f"{series.href}/brs"))


def _slot(reading: m.BillingReading) -> object:
    return reading.time_period, reading.consumption_block, reading.tou_tier


def _series(name: str, segment: str) -> tuple[Resource, ...]:
    pattern = f"{_AGREEMENT}/{segment}"
    by_time = "time_period.start+ consumption_block+ tou_tier+"
    return (
        *operator_list(name, pattern, _BY_DESCRIPTION),
        Resource("ReadingType", f"{pattern}/*/rt", load=_unit, published=True),
        *operator_list("BillingReadingSet", f"{pattern}/*/brs", "time_period.start- mrid-", 1),
        *operator_list("BillingReading", f"{pattern}/*/brs/*/br", by_time, identity=_slot),
    )


RESOURCES = (
    *operator_list("CustomerAccount", "/bill", _BY_NAME, 1),
    assigned_list("CustomerAccount", "bill", _BY_NAME, subscribable=1),
    Resource("ServiceSupplier", "/bill/*/ss", link="if present", published=True),
    *operator_list("CustomerAgreement", "/bill/*/ca", "service_location+ mrid-", 1),
    *operator_list(
        "BillingPeriod", f"{_AGREEMENT}/bp", _BY_PERIOD, 1, identity=lambda one: one.interval.start
    ),
    active_list(
        "BillingPeriod", f"{_AGREEMENT}/bp", _BY_PERIOD, lambda v, one: v.during(one.interval)
    ),
    *_series("HistoricalReading", "ver"),
    *_series("ProjectionReading", "pro"),
    *_series("TargetReading", "tar"),
    active_list("ProjectionReading", f"{_AGREEMENT}/pro", _BY_DESCRIPTION, _has_current_set),
    active_list("TargetReading", f"{_AGREEMENT}/tar", _BY_DESCRIPTION, _has_current_set),
)
