"""What the mechanisms have done, and a household's own page."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

from aiohttp import web

from gridcore.fleet import NotFoundError, books
from tieline.agents.fog.community import community_views
from tieline.agents.fog.settings import CommunitySettings
from tieline.api.routing import Call, Routes
from tieline.console.devices import last_day, reading_charts
from tieline.console.rendering import render

route = Routes(pages=True)


@route("GET /markets")
async def markets(call: Call) -> web.Response:
    latest = await call.operator.read(books.latest_runs)
    return render(
        call, "markets.html", latest=latest, runs=await call.operator.market_runs(last=50)
    )


@route("GET /markets/{mechanism}/{run}")
async def market_run(call: Call, mechanism: str, run: str) -> web.Response:
    found = await call.operator.market_runs(mechanism=mechanism, run=run)
    if not found:
        raise NotFoundError(f"{mechanism} has no run {run!r}")
    entries = await call.operator.ledger(mechanism=mechanism, run=run, last=200)
    return render(call, "market_run.html", run=found[0], entries=entries)


@route("GET /home", needs="household")
async def household(call: Call) -> web.Response:
    name, fleet = (call.token and call.token.device) or "", call.operator.fleet
    device, settings = await fleet.device(name), call.services.config.settings.community
    if settings is None:
        settings = CommunitySettings(group=next((g.name for g in device.direct_groups), "all"))
    end = datetime.fromtimestamp(fleet.clock.time() // settings.interval * settings.interval, UTC)
    start = end - timedelta(seconds=settings.interval)
    in_community = device.belongs_to(settings.group)
    watts = await fleet.mean_power(settings.group, start, end) if in_community else {}
    entries = await call.operator.ledger(device=name)
    return render(
        call,
        "household.html",
        name=name,
        view=community_views(watts).get(name),
        start=start,
        end=end,
        charts=reading_charts(await last_day(call, name))[:1],
        entries=entries[:50],
        balance=sum((entry.amount for entry in entries), Decimal(0)),
    )
