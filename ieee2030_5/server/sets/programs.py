"""What the function sets with programs and events have in common.

A program is either stored, because the operator published it, or made from a device's dispatches.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gridcore.control import audiences
from gridcore.vocabulary import Device
from ieee2030_5.server import dispatch_events, events, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.view import View

BY_PRIMACY = "primacy+ mrid-"


class Family:
    """One kind of program. `make` builds a model from an href, mRID, description and primacy."""

    def __init__(self, name: str, root: str, order: str, make: Callable[..., Any]) -> None:
        self.name, self.root, self.order, self.make = name, root, order, make

    def assigned(self, view: View, device: Device | None, audience: str | None = None) -> list[Any]:
        """The programs of one audience, or of all that the caller sees."""
        made = [
            self.make(view, **program.fields(view, self.root))
            for program in (dispatch_events.programs(view, device, self.root) if device else ())
            if audience in (None, program.audience)
        ]
        return made + [
            _ranked(view, found) for found in view.documents_in(f"/{self.root}", audience)
        ]

    def _one(self, view: View, path: ResolvedPath) -> Any:
        if program := dispatch_events.program_at(view, path):
            return self.make(view, **program.fields(view, self.root))
        found = view.document(path)
        return found and _ranked(view, found)

    def implied(self, view: View, path: ResolvedPath, audience: str) -> Any:
        """The program that holds what is published to an audience with no program named."""
        name = audiences.name_for(view.db, audience)
        return self.make(
            view,
            mrid=view.context.mrid(path.href, name, view.db.time),
            description=values.text(name),
            primacy=audiences.primacy_for(view.db, audience),
        )

    def resources(self) -> tuple[Resource, ...]:
        listed: dict[str, Any] = {"order": self.order, "subscribable": 1, "polled": True}
        return (
            Resource(
                f"{self.name}List",
                f"/{self.root}",
                load=lambda view, _: self.assigned(view, view.caller),
                **listed,
            ),
            Resource(
                f"{self.name}List",
                f"/edev/*/fsa/*/{self.root}",
                load=lambda view, path: self.assigned(view, view.owner(path), path.above.token),
                **listed,
            ),
            Resource(
                self.name,
                f"/{self.root}/*",
                load=self._one,
                subscribable=1 if self.root in ("derp", "msg") else 0,
                published=True,
                implied=self.implied,
            ),
        )


def _ranked(view: View, found: Document) -> Any:
    if found.href.endswith(f"/{found.audience}"):  # a group's own program follows its primacy
        found.model.primacy = audiences.primacy_for(view.db, found.audience)
    return found.model


def _events(view: View, path: ResolvedPath) -> list[Any]:
    if program := dispatch_events.program_at(view, path):
        return events.as_of_now(view, dispatch_events.events_in(view, program, path), rivals=False)
    return events.as_of_now(view, dispatch_events.with_backstops(view, view.stored_in(path.href)))


def event_lists(name: str, pattern: str, **item: Any) -> tuple[Resource, ...]:
    """A list of events, its item, and the list of those now active beside it."""
    parent, _, segment = pattern.rpartition("/")

    def active(view: View, path: ResolvedPath) -> list[Any]:
        return events.active(view, view.find(view.context.router.below(path.parent, segment)))

    listed: dict[str, Any] = {"type": f"{name}List", "order": events.ORDER, "subscribable": 1}
    return (
        Resource(f"{name}List", pattern, load=_events, **listed),
        Resource(name, f"{pattern}/*", subscribable=1, published=True, **item),
        Resource(f"Active{name}List", f"{parent}/act{segment}", load=active, link="2018", **listed),
    )


def assigned_list(name: str, root: str, order: str, **more: Any) -> Resource:
    """One audience's part of a top-level stored list, as an assignment links to it."""
    more.setdefault("load", lambda view, path: view.stored_in(f"/{root}", path.above.token))
    return Resource(f"{name}List", f"/edev/*/fsa/*/{root}", order=order, polled=True, **more)
