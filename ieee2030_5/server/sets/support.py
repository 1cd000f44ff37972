"""What a device reports about itself: information, power, network, configuration and its log."""

from __future__ import annotations

from ieee2030_5 import model as m
from ieee2030_5.server import alarms, documents, rendering, tables
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath, WriteResult
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import append, device_list, discard, keep

_INTERFACE = "/edev/*/ns/*"


def _keep_information(view: View, path: ResolvedPath, model: m.DeviceInformation) -> WriteResult:
    if model.lfdi != view.owner(path).lfdi:
        raise RequestError("the lFDI is not that of this EndDevice")
    return alarms.keep_description(view, path, model)


def _link_neighbors(view: View, path: ResolvedPath, model: m.LLInterface) -> None:
    if model.ieee_802_15_4 is not None:
        neighbors = view.context.router.below(path, "nbh")
        model.ieee_802_15_4.neighbor_list_link = rendering.link_to(view, "NeighborList", neighbors)


def _log(view: View, path: ResolvedPath, model: m.LogEvent) -> WriteResult:
    """A full log loses its oldest entries, so that an alarm is never refused."""
    most = view.context.core.limits.objects_per_device
    if documents.count(view.db, path.href) >= most:
        entries = sorted(view.find(path), key=lambda e: (e.created_date_time, e.log_event_id))
        oldest = [entry.href for entry in entries[: len(entries) - most + 1]]
        documents.remove(view.tx, tables.documents.c.href.in_(oldest))
    return append(view, path, model)


def _occurrence(entry: m.LogEvent) -> object:
    kind = entry.log_event_pen, entry.profile_id, entry.function_set, entry.log_event_code
    return entry.created_date_time, entry.log_event_id, *kind


RESOURCES = (
    Resource("DeviceInformation", "/edev/*/di", put=_keep_information, delete=discard),
    *device_list("SupportedLocale", "/edev/*/di/loc", "locale+", identity=lambda one: one.locale),
    Resource("PowerStatus", "/edev/*/ps", put=keep),
    *device_list("IPInterface", "/edev/*/ns", "if_index+"),
    *device_list("IPAddr", f"{_INTERFACE}/addr", "address+"),
    *device_list("RPLInstance", f"{_INTERFACE}/addr/*/rpl", "doda_gid+ rpl_instance_id+"),
    *device_list(
        "RPLSourceRoutes", f"{_INTERFACE}/addr/*/rpl/*/srt", "source_route+ dest_address+"
    ),
    *device_list("LLInterface", f"{_INTERFACE}/ll", "eui64+", finish=_link_neighbors),
    *device_list("Neighbor", f"{_INTERFACE}/ll/*/nbh", "short_address+"),
    Resource("Configuration", "/edev/*/cfg", subscribable=1, put=keep),
    *device_list(
        "PriceResponseCfg",
        "/edev/*/cfg/prcfg",
        "rate_component_link.href+",
        identity=lambda one: one.rate_component_link.href,
    ),
    Resource(
        "LogEventList",
        "/edev/*/lel",
        order="created_date_time- log_event_id-",
        subscribable=1,
        post=_log,
    ),
    Resource(
        "LogEvent",
        "/edev/*/lel/*",
        identity=_occurrence,
        put=keep,
        stored=alarms.follow_log,
        delete=discard,
    ),
)
