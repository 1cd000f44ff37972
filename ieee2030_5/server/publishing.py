"""Files the operator's own resources where the table says that they belong."""

from __future__ import annotations

import copy
import re
import secrets
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from gridcore.control import audiences
from gridcore.devices import registry
from gridcore.errors import TielineError
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.dialects import dialect
from ieee2030_5.server import documents, download, events, rendering, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath, Trust
from ieee2030_5.server.sets import der_programs, software
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import save, slot_for

_OURS = ("href", "version", "updated_time", "event_status", "reply_to", "creation_time")


def unpacked(resources: Sequence[Any]) -> Iterator[Any]:
    """A copy of each resource; of a list, its items."""
    for resource in copy.deepcopy(resources):
        is_list = isinstance(resource, m.List | m.SubscribableList)
        yield from rendering.items_of(resource) if is_list else [resource]


class Publication:
    """Resources for one audience. Each goes under the latest one before it that can hold it."""

    def __init__(self, view: View, audience: str, under: ResolvedPath | None) -> None:
        self._view = view
        self._table = view.context.router
        self._audience = audience
        self._under = under
        self._anchors = [under] if under else []
        self._renamed: dict[str, str] = {}
        self._filed: list[tuple[ResolvedPath, Any]] = []

    def add(self, model: Any, content: bytes | None = None) -> str:
        path, given_href = self._home(model), model.href
        if isinstance(model, m.File):
            _describe_content(model, content)
        if path.resource.is_list:
            self._name(model, None)
            path, find_by_key = slot_for(self._view, path, self._audience, model)
            old = find_by_key and find_by_key.model
        else:
            stored = documents.get(self._view.db, path.href)
            synthetic = path.resource.name == "DefaultDERControl"
            old = self._view.fresh_copy().find(path) if synthetic else stored and stored.model
            self._name(model, old)
        for _, link in der_programs.curve_links(model):
            link.href = self._renamed.get(link.href, link.href)
        _check_bounds(model)
        if not (old and _same(old, model)) or content is not None:
            self._file(path, model, old)
        if isinstance(model, m.File) and content is not None:
            download.store_content(self._view.tx, path.href, content)
        if given_href:
            self._renamed[given_href] = path.href
        self._anchors.append(path)
        return path.href

    def verify(self) -> None:
        for path, model in self._filed:
            if path.resource.verify is not None:
                path.resource.verify(self._view.fresh_copy(), path, model)

    def _name(self, model: Any, old: Any) -> None:
        """An mRID of zeros, with an enterprise number or without, asks us for one."""
        if hasattr(model, "mrid") and not any(model.mrid[:12]):
            # Rising, because of two events made in one second the greater mRID wins.
            rank = documents.next_number(self._view.tx, "event").to_bytes(4)
            model.mrid = (
                old.mrid if old else self._view.context.mrid(secrets.token_hex(), prefix=rank)
            )

    def _file(self, path: ResolvedPath, model: Any, old: Any) -> None:
        view = self._view
        above = path.parent and path.above.parent and documents.get(view.db, path.above.above.href)
        until = above.until if above else None  # a block goes when its interval does
        if old and isinstance(model, m.Event | m.DERCurve):
            raise TielineError(
                f"{path.href} has this mRID, and cannot change now that devices may have it; "
                "cancel or remove it, and publish one with a new mRID"
            )
        if isinstance(model, m.Event):
            if (end := events.latest_end(model)) <= view.now:
                raise TielineError(f"the event ends at {end}, which is past; give it a later start")
            until, model.creation_time = end + events.KEPT, model.creation_time or view.now
            if not events.is_ended_early(model):
                model.event_status = events.status(events.SCHEDULED, view.now)
        if isinstance(model, m.RespondableResource):
            model.reply_to = documents.RESPONSES if values.bits(model.response_required) else None
        if isinstance(model, m.DefaultDERControl):
            model.updated_time = view.now
        if old and hasattr(model, "version"):
            model.version = ((old.version or 0) + 1) % 2**16
        save(view, path, self._audience, model, until)
        self._filed.append((path, model))

    def _home(self, model: Any) -> ResolvedPath:
        """The list that a model joins, or its own path if it is no item."""
        name = type(model).__name__
        kinds = [r for r in self._table.resources.values() if r.published and r.root == name]
        if not kinds:
            known = sorted({r.root for r in self._table.resources.values() if r.published})
            raise TielineError(f"{name} cannot be published; these can: {', '.join(known)}")
        for anchor in reversed(self._anchors):
            for kind in kinds:
                if kind.path.startswith(f"{anchor.resource.path}/"):
                    return self._descend(anchor, kind)
        if self._under is not None:
            raise TielineError(f"{name} cannot go under {self._under.href}")
        return self._descend(None, kinds[0])

    def _descend(self, start: ResolvedPath | None, kind: Resource) -> ResolvedPath:
        path = start
        pattern = kind.path.removesuffix("/*").removeprefix(start.resource.path if start else "")
        for segment in pattern.split("/")[1:]:
            if segment == "*":
                assert path is not None
                path = self._implied(path, kind)
            else:
                path = self._table.below(path, segment)
        assert path is not None
        return path

    def _implied(self, holder: ResolvedPath, needed_by: Resource) -> ResolvedPath:
        """The item of a list that is meant when none is named, made if it is not there."""
        view = self._view.fresh_copy()
        if holder.parent and len(there := documents.under(view.db, holder.href)) == 1:
            return view.context.resolve(there[0].href)
        path = self._table.below(holder, "main" if holder.parent else self._audience)
        if path.resource.implied is None:
            raise TielineError(
                f"{needed_by.root} belongs to a {path.resource.name}: publish that before it, "
                "or name its path with --under"
            )
        if documents.get(view.db, path.href) is None:
            save(view, path, self._audience, path.resource.implied(view, path, self._audience))
        self._anchors.append(path)
        return path


def _same(old: Any, new: Any) -> bool:
    trial = copy.copy(new)
    for name in _OURS:
        if hasattr(old, name):
            setattr(trial, name, getattr(old, name))
    return bool(trial == old)


def _check_bounds(model: Any) -> None:
    """It must be fit to send to any client, as one that is not would spoil its whole list."""
    for edition in codec.EDITIONS:
        if type(model).__name__ in dialect(edition, "csip-aus").schema.roots:
            codec.write(model, edition, "csip-aus")


def _describe_content(file: m.File, content: bytes | None) -> None:
    if content is not None:
        file.file_uri, file.size = software.HOSTED, len(content)
    elif "://" not in file.file_uri:
        raise TielineError("a File needs its content, or a fileURI where devices can fetch that")


def audience_for(view: View, to: str | None, under: ResolvedPath | None) -> str:
    named = None if to is None else audiences.code_for(view.db, to)
    if under is None:
        if named is None:
            raise TielineError("say whom it is for: a device, a group or `all`")
        return named
    own = view.audience_of(under.top)
    if named not in (None, own):
        raise TielineError(
            f"{under.top.href} is for {audiences.name_for(view.db, own)!r}, not {to!r}"
        )
    return own


def unreached(view: View, published: Document) -> dict[str, str]:
    """A mode that a client's schema lacks is left out for it, which the operator should know."""
    if not hasattr(published.model, "der_control_base"):
        return {}

    @cache
    def modes(edition: str, profile: str | None) -> set[str]:
        return set(
            re.findall(
                r"<(?:\w+:)?(opMod\w+)", codec.write(published.model, edition, profile).decode()
            )
        )

    audience = audiences.name_for(view.db, published.audience)
    everyone = registry.audience_of(view.db, audience)
    addressed = [d for d in everyone if (d.protocol, d.kind) == (PROTOCOL, "device")]
    managers = {
        d.id: d for d in registry.by_ids(view.db, list({d.aggregator_id or 0 for d in addressed}))
    }
    reasons = {}
    for device in addressed:
        client = View(
            view.context, view.db, Trust.MEMBER, managers.get(device.aggregator_id or 0, device)
        )
        if lost := modes("2023", "csip-aus-storage") - modes(client.edition, client.extension):
            reasons[device.name] = f"its edition and profile have no {', '.join(sorted(lost))}"
    return reasons
