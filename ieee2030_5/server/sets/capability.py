"""What the server says of itself: DeviceCapability, SelfDevice and Time."""

from __future__ import annotations

from bisect import bisect_left
from datetime import datetime, tzinfo
from functools import lru_cache
from importlib.metadata import version
from itertools import pairwise

from gridcore.identity import sfdi_of
from ieee2030_5 import model as m
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust
from ieee2030_5.server.view import ServerContext, View

_DAY = 86_400
_OPERATING, _MAINS = 2, 1


def _offset(zone: tzinfo, moment: int) -> int:
    offset = datetime.fromtimestamp(moment, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


@lru_cache(8)
def _changes(zone: tzinfo, day: int) -> list[int]:
    """The moments at which the zone's offset changes, from a year before a day to two after."""
    found = []
    for early, late in pairwise(range((day - 370) * _DAY, (day + 740) * _DAY, _DAY)):
        if (after := _offset(zone, late)) != _offset(zone, early):
            seconds = range(early, late + 1)
            found.append(
                early + bisect_left(seconds, True, key=lambda t: _offset(zone, t) == after)
            )
    return found


def _time(view: View, _place: ResolvedPath) -> m.Time:
    view.passed(view.now + 1)
    return time_at(view.context, view.now)


def time_at(context: ServerContext, now: int) -> m.Time:
    zone = context.core.zone
    standard = render = _offset(zone, now)
    saving = start = end = 0
    # By offsets alone, as some zones (Dublin) call their winter the saving time.
    for first, second in pairwise(_changes(zone, now // _DAY)):
        if second > now and _offset(zone, first) > _offset(zone, second):
            standard, start, end = _offset(zone, second), first, second
            saving = _offset(zone, first) - standard
            break
    return m.Time(
        current_time=now,
        dst_end_time=end,
        dst_offset=saving,
        dst_start_time=start,
        local_time=now + render,
        quality=context.settings.time_quality,
        tz_offset=standard,
    )


def _self_device(view: View, _place: ResolvedPath) -> m.SelfDevice:
    return m.SelfDevice(lfdi=view.context.lfdi, sfdi=sfdi_of(view.context.lfdi))


def _information(view: View, _place: ResolvedPath) -> m.DeviceInformation:
    return m.DeviceInformation(
        lfdi=view.context.lfdi,
        mf_date=0,
        mf_hw_ver="",
        mf_id=view.settings.pen,
        mf_model="Tieline",
        mf_ser_num="",
        primary_power=_MAINS,
        secondary_power=0,
        sw_act_time=int(view.context.started),
        sw_ver=version("tieline"),
    )


def _status(view: View, _place: ResolvedPath) -> m.DeviceStatus:
    return m.DeviceStatus(changed_time=int(view.context.started), op_state=_OPERATING)


RESOURCES = (
    Resource("DeviceCapability", "/dcap", trust=Trust.ANYONE, load=lambda *_: m.DeviceCapability()),
    Resource("Time", "/tm", trust=Trust.APPLICANT, load=_time),
    *open_to(
        Trust.SELF_SIGNED,
        Resource("SelfDevice", "/sdev", load=_self_device),
        Resource("DeviceInformation", "/sdev/di", load=_information),
        Resource("DeviceStatus", "/sdev/dstat", load=_status, links={"Time": "/tm"}),
    ),
)
