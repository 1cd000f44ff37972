"""A site's DERControlList as XML, straight from its issued events. No I/O.

It is byte for byte what the models would give, at a twentieth of the cost.
"""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from gridcore.binding.values import escape
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.dialects import NAMESPACE, PROFILES
from ieee2030_5.server import action_mapping, events, issued, values
from ieee2030_5.server.documents import RESPONSES
from ieee2030_5.server.issued import Issued

# In the schema's order.
_LIMITS = {name: f"csipaus:opMod{name.title()}LimW" for name in ("imp", "exp", "gen", "load")}
_MOST_UNSCALED = 2**15 - 1
_MODES = re.compile("<DERControlBase>(.*)</DERControlBase>")


class Dialect(NamedTuple):
    edition: str
    extension: str | None


class _Control(msgspec.Struct, array_like=True, gc=False):
    stamp: int
    number: int
    start: int
    end: int
    created: int
    cancelled: int | None
    spread: int  # its randomizeStart
    values: dict[str, Any]
    resource: str | None


class Listing(NamedTuple):
    """`attributes` and `content` make the list's element, under whatever name."""

    attributes: str
    content: str
    length: int  # of the whole list
    until: float  # when time alone changes the whole list


_CONTROLS = msgspec.msgpack.Decoder(list[_Control])


def pack(some: Iterable[Issued]) -> bytes:
    """The events of one list, in its order."""
    return msgspec.msgpack.encode(
        [
            (
                e.stamp,
                e.number,
                e.start,
                e.end,
                e.created,
                e.cancelled,
                e.randomize_start,
                e.values,
                e.resource,
            )
            for e in sorted(some, key=lambda e: (e.start, -e.created, -e.stamp, -e.number))
        ]
    )


def _listed(packed: bytes, now: int, modern: bool) -> tuple[list[tuple[_Control, int, int]], float]:
    """Each control with its status and the time of that, as `events.as_of_now` has them."""
    stays = events.LINGER if modern else events.SKEW
    found, until = [], math.inf
    for control in _CONTROLS.decode(packed) if packed else ():
        end = control.end + control.spread
        if (change := end + stays) <= now:
            continue
        if control.cancelled is not None:
            found.append((control, events.CANCELLED, control.cancelled))
        elif modern and end <= now:
            found.append((control, events.COMPLETED, end))
        elif control.start <= now:
            found.append((control, events.ACTIVE, max(control.start, control.created)))
            change = end if modern else change
        else:
            found.append((control, events.SCHEDULED, control.created))
            change = control.start
        if change < until:
            until = change
    return found, until


def counts(packed: bytes, now: int, dialect: Dialect) -> tuple[int, int]:
    """How many controls are listed, and how many of them are active."""
    found, _ = _listed(packed, now, dialect.edition == "2023")
    running = [c for c, status, _ in found if status == events.ACTIVE and c.end + c.spread > now]
    return len(found), len(running)


def listing(
    packed: bytes, href: str, device_id: int, pen: int, now: int, dialect: Dialect, page: slice
) -> Listing:
    modern = dialect.edition == "2023"
    found, until = _listed(packed, now, modern)
    parts, may_yield = [], "true" if modern else "false"
    for control, status, since in found[page]:
        delay = f"<randomizeStart>{control.spread}</randomizeStart>" if control.spread else ""
        mrid = issued.mrid_from(control.stamp, control.number, device_id, pen).hex().upper()
        described, category = _part(control.resource) if control.resource else ("", "")
        parts.append(
            f'<DERControl href="{href}/{control.stamp}-{control.number}" replyTo="{RESPONSES}" '
            f'responseRequired="03" subscribable="1"><mRID>{mrid}</mRID>{described}'
            f"<creationTime>{control.created}</creationTime><EventStatus>"
            f"<currentStatus>{status}</currentStatus><dateTime>{since}</dateTime>"
            f"<potentiallySuperseded>{may_yield}</potentiallySuperseded></EventStatus><interval>"
            f"<duration>{control.end - control.start}</duration><start>{control.start}</start>"
            f"</interval>{delay}{_base(control.values, dialect)}{category}</DERControl>"
        )
    attributes = f'href="{href}" subscribable="1" all="{len(found)}" results="{len(parts)}"'
    return Listing(attributes, "".join(parts), len(found), until)


@lru_cache(256)
def _part(resource: str) -> tuple[str, str]:
    """What a control for one part of a site has more."""
    category = action_mapping.category_of(resource).to_bytes(4).hex().upper()
    return (
        f"<description>{escape(values.text(resource))}</description>",
        f"<deviceCategory>{category}</deviceCategory>",
    )


def _base(said: dict[str, Any], dialect: Dialect) -> str:
    modes = ""
    for name in _LIMITS:
        if (watts := said.pop(name, None)) is not None and dialect.extension:
            modes += _limit(name, watts)
    if said:
        modes = _other_modes(tuple(said.items()), dialect) + modes
    return f"<DERControlBase>{modes}</DERControlBase>" if modes else "<DERControlBase/>"


def _limit(name: str, watts: float) -> str:
    multiplier, value, tag = 0, int(watts), _LIMITS[name]
    if value > _MOST_UNSCALED and (power := action_mapping.limit(watts)):
        multiplier, value = power.multiplier, power.value
    return f"<{tag}><multiplier>{multiplier}</multiplier><value>{value}</value></{tag}>"


@lru_cache(4096)
def _other_modes(said: tuple[tuple[str, Any], ...], dialect: Dialect) -> str:
    holder = m.DefaultDERControl(mrid=b"\0", der_control_base=action_mapping.der_modes(dict(said)))
    found = _MODES.search(codec.write(holder, *dialect).decode())
    return found[1] if found else ""


def element(name: str, attributes: str, content: str) -> str:
    return f"<{name} {attributes}>{content}</{name}>" if content else f"<{name} {attributes}/>"


def root_attributes(dialect: Dialect, content: str, more: str = "") -> str:
    """Of a document that holds `content`. `more` declares further namespaces."""
    is_extended = dialect.extension is not None and "csipaus:" in content
    extension = f' xmlns:csipaus="{PROFILES[str(dialect.extension)]}"' if is_extended else ""
    version = ' schemaVer="2.2"' if dialect.edition == "2023" else ""
    return f'xmlns="{NAMESPACE}"{extension}{more}{version}'


def document(listed: Listing, dialect: Dialect) -> bytes:
    attributes = f"{root_attributes(dialect, listed.content)} {listed.attributes}"
    return element("DERControlList", attributes, listed.content).encode()
