"""Tariffs: rate components, time intervals and consumption blocks."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.server import action_mapping, dispatch_events, issued, values
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust
from ieee2030_5.server.sets.programs import Family, event_lists
from ieee2030_5.server.view import View

_RATE = "/tp/*/rc/*"
_AT_THE_PREMISES = b"\x00\x02"
_DISPATCHED_TIERS = 2  # off peak, and peak


def _tariff(view: View, **fields: Any) -> m.TariffProfile:
    return m.TariffProfile(
        **fields,
        currency=values.currency_number(view.context.core.currency),
        price_power_of_ten_multiplier=action_mapping.PRICE_EXPONENT,
        service_category_kind=0,
    )


PROGRAMS = Family("TariffProfile", "tp", "mrid-", _tariff)


def _rate(view: View, path: ResolvedPath, _audience: str = "") -> m.RateComponent:
    return m.RateComponent(
        href=path.href,
        mrid=view.context.mrid(view.find(path.top).mrid, "rate"),
        description="Energy",
        role_flags=_AT_THE_PREMISES,
        reading_type_link=m.ReadingTypeLink(href=f"{path.href}/rt"),
        time_tariff_interval_list_link=m.TimeTariffIntervalListLink(href=f"{path.href}/tti"),
    )


def _rates(view: View, path: ResolvedPath) -> list[m.RateComponent]:
    if dispatch_events.program_at(view, path):
        return [_rate(view, view.context.router.below(path, "1"))]
    return view.stored_in(path.href)


def kilowatt_hours(exponent: int = 3) -> m.ReadingType:
    return m.ReadingType(
        accumulation_behaviour=4,
        commodity=1,
        flow_direction=1,
        kind=12,
        power_of_ten_multiplier=exponent,
        uom=72,
    )


def _unit(view: View, path: ResolvedPath) -> m.ReadingType:
    """What the operator published, or else kWh, with as many tiers and blocks as are in use."""
    unit, tiers, blocks = kilowatt_hours(), [_DISPATCHED_TIERS], [1]
    if not dispatch_events.program_at(view, path):
        unit = view.stored(path) or unit
        intervals = view.stored_in(f"{path.above.href}/tti")
        tiers = [interval.tou_tier for interval in intervals]
        blocks += [b.consumption_block for i in intervals for b in view.stored_in(f"{i.href}/cti")]
    unit.number_of_tou_tiers = max([unit.number_of_tou_tiers or 0, *tiers])
    unit.number_of_consumption_blocks = max([unit.number_of_consumption_blocks or 0, *blocks])
    return unit


def _blocks(view: View, path: ResolvedPath) -> list[m.ConsumptionTariffInterval]:
    if (program := dispatch_events.program_at(view, path)) is None:
        return view.stored_in(path.href)
    record = dispatch_events.record_of(view, program.device)
    event = issued.find(view.db, program.device.id, record, view.find(path.above).mrid)
    assert event is not None
    price, href = event.values["price"], f"{path.href}/1"
    return [m.ConsumptionTariffInterval(href=href, consumption_block=1, price=price, start_value=0)]


def _verify_rate(_view: View, _place: ResolvedPath, rate: m.RateComponent) -> None:
    if (rate.flow_rate_start_limit is None) != (rate.flow_rate_end_limit is None):
        raise RequestError("give both flowRateStartLimit and flowRateEndLimit, or neither")


def _verify_blocks(view: View, path: ResolvedPath, _block: Any) -> None:
    blocks = sorted(view.stored_in(path.holder), key=lambda block: block.consumption_block)
    starts = [block.start_value for block in blocks]
    if starts[0] != 0 or any(first >= second for first, second in pairwise(starts)):
        raise RequestError(
            f"the blocks' startValues must begin at 0 and rise, and they are {starts}"
        )


RESOURCES = open_to(
    Trust.SELF_SIGNED,
    *PROGRAMS.resources(),
    Resource("RateComponentList", "/tp/*/rc", load=_rates, order="mrid-"),
    Resource("RateComponent", _RATE, published=True, implied=_rate, verify=_verify_rate),
    Resource("ReadingType", f"{_RATE}/rt", load=_unit, published=True),
    *event_lists("TimeTariffInterval", f"{_RATE}/tti"),
    Resource(
        "ConsumptionTariffIntervalList", f"{_RATE}/tti/*/cti", load=_blocks, order="start_value+"
    ),
    Resource(
        "ConsumptionTariffInterval",
        f"{_RATE}/tti/*/cti/*",
        identity=lambda block: block.consumption_block,
        published=True,
        verify=_verify_blocks,
    ),
)
