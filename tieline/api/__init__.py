"""The JSON API under /api/v1, and the routes for monitoring systems."""

from typing import Any

from tieline.api import (
    administration,
    alarms,
    commissionings,
    compliance,
    defaults,
    devices,
    dispatches,
    envelopes,
    grid_settings,
    market_inputs,
    markets,
    meters,
    monitoring,
    openadr,
    readings,
    records,
    register,
    sep2,
    settlement,
    timeline,
)
from tieline.api.openapi import Problem, document
from tieline.api.routing import Call, Routes

_route = Routes("/api/v1")


@_route("GET /openapi.json")
async def openapi(call: Call) -> dict[str, Any]:
    """This document."""
    return document([route for route in ROUTES if route.path.startswith("/api/")])


ROUTES = (
    *devices.route,
    *dispatches.route,
    *timeline.route,
    *defaults.route,
    *envelopes.route,
    *grid_settings.route,
    *sep2.route,
    *openadr.route,
    *readings.route,
    *market_inputs.route,
    *meters.route,
    *settlement.route,
    *compliance.route,
    *alarms.route,
    *commissionings.route,
    *register.route,
    *records.route,
    *markets.route,
    *administration.route,
    *monitoring.route,
    *_route,
)
