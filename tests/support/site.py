"""A simulated site on a Modbus port, and the site controller in front of it."""

import asyncio
import contextlib

from tieline.agents.site.settings import SiteSettings, run_site
from tieline.simulation.scenario import SITE_CONDITIONS, parse_condition
from tieline.simulation.sunspec_site import BATTERY, SimulatedSite


@contextlib.asynccontextmanager
async def hardware(clock, *conditions, port=0, **options):
    site = SimulatedSite(
        clock, [parse_condition(c, SITE_CONDITIONS) for c in conditions], **options
    )
    async with site.serving(port=port) as site.port:
        site.url = lambda unit: f"sunspec://127.0.0.1:{site.port}/{unit}"
        yield site


@contextlib.asynccontextmanager
async def running(clock, work):
    task = clock.spawn(work, "site")
    try:
        await clock.settle()
        yield task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def controlled(clock, identity, site, **settings):
    """As `tieline site run`."""
    batteries = (site.url(BATTERY),) if BATTERY in site.units else ()
    given = {"inverters": (site.url(1),), "batteries": batteries, "meter": site.url(2)} | settings
    return running(clock, run_site(SiteSettings(identity=identity.folder, **given), clock))


def export(site):
    site.catch_up()
    return site.export_watts
