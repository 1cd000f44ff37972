"""Prepayment. The balance and the state of supply are worked out whenever they are read."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal

from gridcore.control import audiences
from gridcore.vocabulary import Bill, Device
from ieee2030_5 import model as m
from ieee2030_5.server import documents, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath, WriteResult
from ieee2030_5.server.sets.programs import assigned_list
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import active_list, operator_list, require_room, save, slot_for

_CENTRAL_WALLET, _LOCAL, _CREDIT_MODE = 0, 2, 3
_OK, _LOW, _EXHAUSTED, _NEGATIVE = range(4)
_CONNECTED, _DISCONNECTED, _NO_CONTACTOR = 0, 1, 4
_EMERGENCY = 1
_BY_START, _NEWEST = "interval.start+ interval.duration+", "effective_time- mrid-"


def _unit(amount: Decimal, currency: int, multiplier: int) -> m.AccountingUnit:
    while abs(value := round(amount.scaleb(-multiplier))) > values.INT32 and multiplier < 9:
        multiplier += 1
    value = max(-values.INT32, min(value, values.INT32))
    return m.AccountingUnit(monetary_unit=currency, multiplier=multiplier, value=value)


def _total(opening: m.AccountingUnit, credits: Sequence[m.CreditRegister]) -> m.AccountingUnit:
    parts = [opening, *(credit.credit_amount for credit in credits)]
    amount = sum(map(values.exact, parts), Decimal(0))
    total = _unit(amount, opening.monetary_unit, min(part.multiplier for part in parts))
    total.energy_unit = opening.energy_unit
    return total


def _credit_status(credit: m.AccountingUnit, warning: m.AccountingUnit | None) -> int:
    if credit.value <= 0:
        return _NEGATIVE if credit.value else _EXHAUSTED
    return _LOW if warning and values.exact(credit) <= values.exact(warning) else _OK


def _balance(view: View, path: ResolvedPath) -> m.AccountBalance:
    account, published = view.find(path.top), view.stored(path)
    currency = values.currency_number(view.context.core.currency)
    balance: m.AccountBalance = published or m.AccountBalance(
        available_credit=_unit(Decimal(0), currency, -2)
    )
    credits = [c for c in view.stored_in(f"{path.top.href}/cr") if view.passed(c.effective_time)]
    emergency = [credit for credit in credits if credit.credit_type == _EMERGENCY]
    regular = [credit for credit in credits if credit.credit_type != _EMERGENCY]
    available = balance.available_credit = _total(balance.available_credit, regular)
    balance.credit_status = _credit_status(available, account.low_credit_warning_level)
    if emergency or balance.emergency_credit:
        none = _unit(Decimal(0), available.monetary_unit, available.multiplier)
        spare = balance.emergency_credit = _total(balance.emergency_credit or none, emergency)
        warning = account.low_emergency_credit_warning_level
        balance.emergency_credit_status = _credit_status(spare, warning)
    return balance


def _supply(view: View, path: ResolvedPath) -> m.PrepayOperationStatus:
    account = view.find(path.top)
    status: m.PrepayOperationStatus = view.stored(path) or m.PrepayOperationStatus(
        service_status=_CONNECTED
    )
    if status.service_change and view.passed(status.service_change.start_time):
        status.service_status, status.service_change = status.service_change.new_status, None
    if status.credit_type_change and view.passed(status.credit_type_change.start_time):
        status.credit_type_in_use = status.credit_type_change.new_type
        status.credit_type_change = None
    if account.prepay_mode != _CREDIT_MODE and account.credit_expiry_level:
        balance = view.find(view.context.router.below(path.top, "ab"))
        left = values.exact(balance.available_credit) - values.exact(account.credit_expiry_level)
        if left <= 0 and balance.emergency_credit:
            left += values.exact(balance.emergency_credit)
            status.credit_type_in_use = _EMERGENCY
        if left <= 0 and status.service_status != _NO_CONTACTOR:
            status.service_status = _DISCONNECTED
    overrides = view.stored_in(f"{path.top.href}/si")
    if status.service_status == _DISCONNECTED and any(view.during(o.interval) for o in overrides):
        status.service_status = _CONNECTED
    return status


def _verify_credit(view: View, path: ResolvedPath, credit: m.CreditRegister) -> None:
    if view.find(path.top).prepay_mode == _CENTRAL_WALLET:
        raise RequestError("a central wallet takes no credits; its AccountBalance is published")
    unit = view.find(view.context.router.below(path.top, "ab")).available_credit.monetary_unit
    if credit.credit_amount.monetary_unit != unit:
        raise RequestError(f"the account's monetaryUnit is {unit}")
    others = (other for other in view.stored_in(path.holder) if other.href != path.href)
    if credit.token and any(other.token == credit.token for other in others):
        raise RequestError("that token has been used")


def _top_up(view: View, path: ResolvedPath, credit: m.CreditRegister) -> WriteResult:
    account = view.document(path.top)
    if not (view.settings.device_credit and account and audiences.device_in(account.audience)):
        raise RequestError("only the operator adds credit to this account", 403)
    slot, old = slot_for(view, path, account.audience, credit)
    if old is not None:
        if (old.model.credit_amount, old.model.token) != (credit.credit_amount, credit.token):
            raise RequestError("another credit has that mRID")
        return WriteResult(201, slot.href)
    require_room(view, path.href, account.audience)
    _verify_credit(view, slot, credit)
    save(view, slot, account.audience, credit)
    return WriteResult(201, slot.href)


def debit(view: View, device: Device, bill: Bill) -> None:
    """Take a final bill from the device's accounts that are kept here, in local mode."""
    audience, currency = (
        audiences.own(device.id),
        values.currency_number(view.context.core.currency),
    )
    for account in documents.under(view.db, "/ppy", [audience]):
        if account.model.prepay_mode == _LOCAL:
            parent = f"{account.href}/cr"
            href = f"{parent}/{values.token(bill.program, bill.start.timestamp())}"
            charge = m.CreditRegister(
                mrid=view.context.mrid(device.enrolled, href),
                description=values.text(bill.program),
                credit_amount=_unit(-bill.total, currency, -4),
                effective_time=view.now,
                token="",
            )
            documents.put(view.tx, Document(href, parent, audience, charge))


RESOURCES = (
    *operator_list("Prepayment", "/ppy", "mrid-", 1),
    assigned_list("Prepayment", "ppy", "mrid-", subscribable=1),
    Resource("AccountBalance", "/ppy/*/ab", load=_balance, published=True),
    Resource("PrepayOperationStatus", "/ppy/*/os", load=_supply, published=True),
    *operator_list(
        "SupplyInterruptionOverride", "/ppy/*/si", _BY_START, identity=lambda one: one.interval
    ),
    active_list(
        "SupplyInterruptionOverride", "/ppy/*/si", _BY_START, lambda v, one: v.during(one.interval)
    ),
    Resource("CreditRegisterList", "/ppy/*/cr", order=_NEWEST, post=_top_up),
    Resource("CreditRegister", "/ppy/*/cr/*", published=True, verify=_verify_credit),
    active_list(
        "CreditRegister", "/ppy/*/cr", _NEWEST, lambda v, one: v.passed(one.effective_time)
    ),
)
