"""The clearing of what is left of a day."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.vocabulary import ExportLimit, ImportLimit, Shed, steps_of
from market.flexibility import ac, network
from market.flexibility.case import Case, Clearing, Load
from market.flexibility.clearing import clear_and_check
from market.flexibility.cluster import open_executor
from market.flexibility.facilities import price_takers
from market.flexibility.record import Day
from market.flexibility.settings import ClearingSettings
from market.history import Floats
from market.requests import Request


@dataclass(frozen=True)
class Plan:
    case: Case  # those who take no part are among its fixed loads
    clearing: Clearing
    check: ac.AcCheck
    unasked_kw: Floats  # the import with no market
    outside: dict[str, Floats]  # what the facilities that take no part are expected to draw


def _bounds(
    day: Day, requests: Iterable[Request], unasked_kw: Floats
) -> dict[int, tuple[float, float]]:
    """A limit holds for the mean of each slot that it touches."""
    bounds: dict[int, tuple[float, float]] = {}
    for request in requests:
        asked = request.instruction
        for start, span, action in (
            steps_of(asked, request.start, request.duration) if asked else ()
        ):
            for slot in day.covered(start, start + span):
                least, most = bounds.get(slot, (-math.inf, math.inf))
                match action:
                    case ExportLimit(watts):
                        least = max(least, -watts / 1000)
                    case ImportLimit(watts):
                        most = min(most, watts / 1000)
                    case Shed(watts, baseline):
                        usual = unasked_kw[slot] if baseline is None else baseline / 1000
                        most = min(most, usual - watts / 1000)
                bounds[slot] = (least, most)
    return bounds


def plan(
    given: Case, day: Day, now: datetime, reachable: Collection[str], settings: ClearingSettings
) -> Plan:
    """Slots that have begun stay as planned, but for the one under way if a request covers it."""
    market = given.market
    requests, past = day.requests.values(), math.floor(day.elapsed(now))
    if not any(r.end > now and past in day.covered(r.start, r.end) for r in requests):
        past = math.ceil(day.elapsed(now))
    alone = price_takers(market.facilities, market.prices)
    unasked_kw = network.flows(given, alone, network.available_kw(given)).kw[0]
    facilities, loads, outside = [], list(market.loads), {}
    for facility, usual in zip(market.facilities, alone, strict=True):
        so_far = day.positions[facility.name].kw if facility.name in day.positions else usual
        facility = replace(facility, past_kw=tuple(map(float, so_far[:past])))
        if facility.name in reachable and facility.name not in day.opted_out:
            facilities.append(facility)
        else:
            kw = outside[facility.name] = price_takers([facility], market.prices)[0]
            loads.append(Load(node=facility.node, kw=tuple(kw), kvar_per_kw=facility.kvar_per_kw))
    generators = [
        g for g in market.generators if g.name in reachable and g.name not in day.opted_out
    ]
    for generator in market.generators:
        if generator not in generators:
            loads.append(
                Load(node=generator.node, kw=tuple(-np.array(generator.kw)), kvar_per_kw=0)
            )
    market = replace(
        market, facilities=tuple(facilities), loads=tuple(loads), generators=tuple(generators)
    )
    if not facilities:
        raise TielineError(
            f"no facility can take part; enrol each in the group {settings.group!r} under its name"
        )
    case = Case(given.feeder, market, _bounds(day, requests, unasked_kw), past)
    with open_executor(settings.cluster, settings.workers) as executor:
        case, clearing, check = clear_and_check(case, settings, executor)
    return Plan(case, clearing, check, unasked_kw, outside)
