"""The first page, and the page of refused connections."""

from datetime import timedelta
from itertools import pairwise

from aiohttp import web

from gridcore.control.adapter import Adapters
from gridcore.devices.alarms import QUIET_AFTER
from gridcore.results import Chart, Series
from gridcore.store import Snapshot
from tieline.api.routing import Call, Routes
from tieline.console.rendering import render
from tieline.services import dispatch_views, load, traffic
from tieline.services.alarms import AlarmFilter, alarm_page
from tieline.services.certificates import expiring
from tieline.services.devices import DeviceFilter, device_page, fleet_counts

route = Routes(pages=True)

_SUMMED_LIVE_UP_TO = 5000  # a larger fleet shows the monitor's last sum


def _load_chart(samples: list[load.Load]) -> Chart:
    times, values = (
        [sample.at for sample in samples[:1]],
        [sample.watts / 1000 for sample in samples[:1]],
    )
    kw: list[float | None] = [*values]
    for before, sample in pairwise(samples):
        if sample.at - before.at > QUIET_AFTER:  # the head-end was down, or heard nothing
            times.append(before.at + timedelta(seconds=1))
            kw.append(None)
        times.append(sample.at)
        kw.append(sample.watts / 1000)
    return Chart(
        name="load", title="Fleet load", y_label="kW", times=times, series=[Series("Load", kw)]
    )


@route("GET /")
async def overview(call: Call) -> web.Response:
    last_sum = call.services.monitor.load

    def gather(db: Snapshot, adapters: Adapters) -> dict[str, object]:
        fleet = fleet_counts(db)
        small = sum(fleet.kinds.values()) <= _SUMMED_LIVE_UP_TO
        latest = load.measure(db) if small or last_sum is None else last_sum
        earlier = [sample for sample in load.history(db) if sample.at < latest.at]
        unfinished = dispatch_views.recent(db, adapters, 50, ending_after=db.now)
        return {
            "fleet": fleet,
            "expiring": expiring(db, call.services.folder),
            "load": latest,
            "chart": _load_chart([*earlier, latest] if latest.devices else earlier),
            "events": [event for event in unfinished if event.status != "cancelled"],
            "alarms": alarm_page(db, AlarmFilter(limit=5))[0],
            "quiet": device_page(db, DeviceFilter(quiet=True, limit=5))[0],
        }

    values = await call.operator.read_sites(gather)
    values["running_out"] = (await call.services.envelopes.status()).warnings
    runs, parked = await call.operator.market_runs(last=5), await call.operator.parked_facts()
    return render(
        call, "overview.html", 200, runs=runs, parked=parked, link=call.services.link, **values
    )


@route("GET /traffic")
async def connections(call: Call) -> web.Response:
    refusals, watched = await call.operator.read(
        lambda db: (traffic.refused(db), traffic.watched(db))
    )
    return render(call, "traffic.html", refusals=refusals, watched=watched)
