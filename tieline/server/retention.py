"""One pass over all that grows, deleting what is older than the settings allow."""

from sqlalchemy import and_, true

from gridcore.bus.tables import parked
from gridcore.control import retention as timeline
from gridcore.control.envelopes import folding
from gridcore.control.grid_settings.store import versions as grid_settings
from gridcore.devices.tables import alarms, removals
from gridcore.fleet.billed_energy import KEPT_DAYS, billed_energy
from gridcore.fleet.books import ledger, runs
from gridcore.fleet.prices import dated_prices
from gridcore.store import Store
from gridcore.store.expiry import delete_where
from gridcore.telemetry import pulls, retention
from openadr.vtn import retention as openadr
from tieline.agents.fog import link
from tieline.config.settings import Settings
from tieline.services.access import sessions
from tieline.services.audit import audit_log

_DAY = 86_400
_UNDER_WAY = ("waiting", "open", "committed")


async def apply(store: Store, settings: Settings) -> None:
    """Raises StoreUnavailableError; the next pass goes on where this one stopped."""
    now, kept = store.clock.time(), settings.retention
    await retention.apply(store, settings.readings)
    await pulls.prune(store)
    await folding.forget_before(store, now - settings.envelopes.history_days * _DAY)
    await delete_where(store, sessions, sessions.c.until < now)
    await delete_where(store, link.upstream_orders, link.long_over(now))
    for ended in (alarms.c.cleared, removals.c.until, grid_settings.c.until):
        await delete_where(store, ended.table, ended < now - kept.alarms_days * _DAY)
    await delete_where(store, billed_energy, billed_energy.c.until < now - KEPT_DAYS * _DAY)
    is_closed = runs.c.settlement.is_distinct_from("provisional")
    for table, days, is_done in (
        (runs, kept.market_runs_days, runs.c.status.not_in(_UNDER_WAY) & is_closed),
        (ledger, kept.ledger_days, true()),
        (audit_log, kept.audit_days, true()),
        (parked, kept.parked_facts_days, parked.c.retry_asked.is_(None)),
    ):
        if days is not None:
            await delete_where(store, table, and_(table.c.at < now - days * _DAY, is_done))
    if kept.market_runs_days is not None:
        old = dated_prices.c.start < now - kept.market_runs_days * _DAY
        await delete_where(store, dated_prices, old)
    if kept.openadr_days is not None:
        await openadr.forget_before(store, now - kept.openadr_days * _DAY)
    if kept.timeline_days is not None:
        await timeline.forget_before(store, now - kept.timeline_days * _DAY)
