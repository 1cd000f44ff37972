"""Health, and metrics in Prometheus's format."""

from collections.abc import Iterable

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select

from gridcore.bus.tables import parked
from gridcore.control.tables import dispatches
from gridcore.store import Snapshot
from gridcore.store.tables import outbox
from tieline.api.routing import Call, Routes
from tieline.services.alarms import active_counts
from tieline.services.certificates import expiring
from tieline.services.devices import fleet_counts

route = Routes()


class _MetricsCollector(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


@route("GET /healthz", needs="nothing")
async def health(call: Call) -> web.Response:
    if not call.services.ready:
        return web.Response(status=503, text="stopping\n")
    await call.operator.read(lambda db: db.execute(select(1)).all())
    return web.Response(text="ok\n")


def _stored(db: Snapshot) -> list[Metric]:
    fleet = fleet_counts(db)
    devices = GaugeMetricFamily("tieline_devices", "Enrolled clients", labels=["kind"])
    for kind, count in fleet.kinds.items():
        devices.add_metric([kind], count)
    counted = {
        "dispatches_unfinished": ("Scheduled or active", dispatches, dispatches.c.until > db.time),
        "deliveries_failing": (
            "Notifications and pushes in back-off",
            outbox,
            outbox.c.attempts > 0,
        ),
        "facts_parked": ("Facts that a handler gave up on", parked, parked.c.id > 0),
    }
    alarms = GaugeMetricFamily("tieline_alarms_active", "Raised and not cleared", labels=["code"])
    for code, count in active_counts(db).items():
        alarms.add_metric([code], count)
    return [
        devices,
        alarms,
        GaugeMetricFamily("tieline_devices_quiet", "Heard from once, but not lately", fleet.quiet),
        *(
            GaugeMetricFamily(
                f"tieline_{name}",
                text,
                db.execute(select(func.count()).select_from(table).where(condition)).scalar_one(),
            )
            for name, (text, table, condition) in counted.items()
        ),
    ]


@route("GET /metrics")
async def metrics(call: Call) -> web.Response:
    services = call.services
    requests = CounterMetricFamily("tieline_requests", "Answered", labels=["port", "status"])
    connections = GaugeMetricFamily("tieline_connections", "Open now", labels=["port"])
    for name, listener in services.listeners.items():
        connections.add_metric([name], listener.open_connections)
        for status, count in listener.answered.items():
            requests.add_metric([name, str(status)], count)
    refusals = services.monitor.refusal_count
    measured = [
        requests,
        connections,
        CounterMetricFamily(
            "tieline_refusals", "Failed handshakes and unknown certificates", refusals
        ),
        *await call.operator.read(_stored),
    ]
    soon = await call.operator.read(lambda db: expiring(db, services.folder))
    measured += [
        GaugeMetricFamily("tieline_certificates_expiring", "Within 30 days", len(soon)),
        GaugeMetricFamily("tieline_leading", "Runs the handlers", services.core.leadership.leading),
    ]
    covered = (await services.envelopes.status()).sites
    envelopes = GaugeMetricFamily("tieline_envelope_sites", "With envelopes", labels=["state"])
    for state in ("covered", "running_out", "ran_out"):
        envelopes.add_metric([state], getattr(covered, state))
    measured.append(envelopes)
    if load := services.monitor.load:
        measured.append(GaugeMetricFamily("tieline_demand_watts", "The fleet's demand", load.watts))
    registry = CollectorRegistry()
    registry.register(_MetricsCollector(measured))
    ProcessCollector(registry=registry)
    headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
    return web.Response(body=generate_latest(registry), headers=headers)
