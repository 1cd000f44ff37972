"""FunctionSetAssignments: one for the device itself, one for each of its groups, one for all."""

from __future__ import annotations

from gridcore.control import audiences
from gridcore.vocabulary import Device
from ieee2030_5 import model as m
from ieee2030_5.server import dispatch_events, values
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust
from ieee2030_5.server.sets.end_device import takes_controls
from ieee2030_5.server.view import View

_PUBLISHED = ("/derp", "/dr", "/tp", "/msg", "/bill", "/ppy", "/file")


def _has_published(view: View, audience: str) -> bool:
    return any(view.documents_in(parent, audience) for parent in _PUBLISHED)


def _assignment(
    view: View, path: ResolvedPath, device: Device, code: str
) -> m.FunctionSetAssignments:
    # Lists are in falling order of mRID, so this puts the device first, then its groups.
    rank = {"d": 0xF000_0000, "a": 0x1000_0000}.get(code[0]) or 0xE000_0000 - int(code[1:])
    return m.FunctionSetAssignments(
        href=f"{path.href}/{code}",
        mrid=view.context.mrid(device.enrolled, device.name, code, prefix=rank.to_bytes(4)),
        description=values.text(audiences.describe(device, code)[0]),
    )


def _assignments(view: View, path: ResolvedPath) -> list[m.FunctionSetAssignments]:
    device = view.owner(path)
    # A group that it has left stays until the device has seen that group's events cancelled.
    codes = {
        p.audience
        for root in ("derp", "dr", "tp")
        for p in dispatch_events.programs(view, device, root)
    }
    standing = {audiences.of_group(group.id) for group in device.groups if not group.is_tag}
    codes |= {
        code
        for code in audiences.of(device)
        if code not in codes and (code in standing or _has_published(view, code))
    }
    return [_assignment(view, path, device, code) for code in codes]


RESOURCES = open_to(
    Trust.SELF_SIGNED,
    Resource(
        "FunctionSetAssignmentsList",
        "/edev/*/fsa",
        shown=takes_controls,
        load=_assignments,
        order="mrid-",
        subscribable=1,
        polled=True,
    ),
    Resource(
        "FunctionSetAssignments",
        "/edev/*/fsa/*",
        subscribable=1,
        links={"Time": "/tm", "ResponseSetList": "/rsps"},
    ),
)
