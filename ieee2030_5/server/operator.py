"""What the operator can do with the IEEE 2030.5 server, whether or not it is running."""

from __future__ import annotations

import re
import secrets
from collections.abc import Awaitable, Callable
from typing import Any, Literal, TypeVar

from msgspec import Struct
from sqlalchemy import delete

from gridcore.binding import Model
from gridcore.control import audiences
from gridcore.devices import registry
from gridcore.errors import TielineError
from gridcore.fleet import NotFoundError, enrolment
from gridcore.vocabulary import Device, InvalidValueError
from ieee2030_5 import model as m
from ieee2030_5.server import (
    dispatch_events,
    documents,
    events,
    publishing,
    rendering,
    tables,
    values,
)
from ieee2030_5.server.documents import Document
from ieee2030_5.server.rates import RATES
from ieee2030_5.server.routing import ResolvedPath, Trust
from ieee2030_5.server.sets import (
    der_programs,
    load_control,
    messaging,
    metering,
    pricing,
    subscription,
)
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.view import ACCESS, ServerContext, View

T = TypeVar("T")

PROGRAM_KINDS = {
    "der": der_programs.PROGRAMS,
    "load-control": load_control.PROGRAMS,
    "pricing": pricing.PROGRAMS,
    "messaging": messaging.PROGRAMS,
}
_ROOTS = ("/derp", "/dr", "/tp", "/msg", "/bill", "/ppy", "/file", "/upt")
_EVENT_STATES = ("scheduled", "active", "cancelled", "cancelled", "superseded", "completed")


class Published(Struct, frozen=True, kw_only=True):
    """One stored resource, in short."""

    href: str
    type: str
    to: str
    name: str | None = None
    mrid: str | None = None
    primacy: int | None = None
    status: str | None = None


class Sep2Operator:
    """A `target` or `under` is a path, an mRID in hex, or a program's name.

    Internal: `__init__`.
    """

    def __init__(self, context: ServerContext) -> None:
        self._context = context

    async def _read(self, work: Callable[[View], T]) -> T:
        def read(outdated: set[int]) -> Awaitable[T]:
            return self._context.core.store.read(
                lambda db: work(View(self._context, db, Trust.OPERATOR, outdated=outdated))
            )

        return await dispatch_events.when_issued(self._context, read)

    async def _write(self, work: Callable[[View], T]) -> T:
        return await self._context.core.store.write(
            lambda tx: work(View(self._context, tx, Trust.OPERATOR))
        )

    async def publish(
        self,
        *resources: Model,
        to: str | None = None,
        under: str | None = None,
        content: bytes | None = None,
    ) -> list[str]:
        """Publish `resources`, all or none, `to` a device, a group or `all`.

        Each goes under the latest one before it that can hold it, or under `under`, or else into
        the audience's own program. `content` is that of a File. Returns the path of each. Raises
        TielineError if one is not valid or has no place, or the audience is unknown.
        """

        def publish(view: View) -> list[str]:
            models = list(publishing.unpacked(resources))
            if content is not None and sum(isinstance(one, m.File) for one in models) != 1:
                raise TielineError("content goes with exactly one File")
            anchor = None if under is None else _published(view, under)[0]
            audience = publishing.audience_for(view, to, anchor)
            publication = publishing.Publication(view, audience, anchor)
            hrefs = [publication.add(x, content if isinstance(x, m.File) else None) for x in models]
            publication.verify()
            return hrefs

        return await self._write(publish)

    async def unreached(self, *targets: str) -> dict[str, str]:
        """The devices whose edition or profile lacks a mode of these controls, with the reason."""

        def check(view: View) -> dict[str, str]:
            reasons: dict[str, str] = {}
            for target in targets:
                reasons |= publishing.unreached(view, _published(view, target)[1])
            return reasons

        return await self._read(check)

    async def create_program(
        self, name: str, kind: str = "der", *, to: str = registry.ALL, primacy: int | None = None
    ) -> str:
        """Make an empty program called `name` for the audience `to`, and return its path.

        `kind` is "der", "load-control", "pricing" or "messaging". `primacy` is by default that of
        the audience. Raises InvalidValueError for another kind or a name over 32 bytes, and
        TielineError if the name is taken.
        """
        if kind not in PROGRAM_KINDS:
            raise InvalidValueError(
                f"{kind!r} is no kind of program; choose {', '.join(PROGRAM_KINDS)}"
            )
        if not name or values.text(name) != name:
            raise InvalidValueError("a program's name is printable text of 1 to 32 bytes")

        def create(view: View) -> str:
            family, audience = PROGRAM_KINDS[kind], audiences.code_for(view.db, to)
            for other in view.stored_in(f"/{family.root}", audience):
                if other.description == name:
                    raise TielineError(f"{to!r} has a {kind} program named {name!r}: {other.href}")
            program = family.make(
                view,
                mrid=self._context.mrid(secrets.token_bytes()),
                description=name,
                primacy=audiences.primacy_for(view.db, audience) if primacy is None else primacy,
            )
            return publishing.Publication(view, audience, None).add(program)

        return await self._write(create)

    async def programs(self) -> list[Published]:
        """All that was published at the top level: programs, accounts, files and usage points."""

        def listed(view: View) -> list[Published]:
            found = documents.where(view.db, tables.documents.c.parent.in_(_ROOTS))
            # Mirrored usage points and the accounts that hold bills have no key.
            return _summaries(view, [document for document in found if document.key is not None])

        return await self._read(listed)

    async def contents(self, target: str) -> list[Published]:
        """A published resource, and all that lies under it."""

        def listed(view: View) -> list[Published]:
            _, found = _published(view, target)
            below = documents.where(view.db, documents.subtree(found.href, found.audience))
            return _summaries(view, below)

        return await self._read(listed)

    async def cancel(
        self, target: str, *, randomized: bool = False, reason: str | None = None
    ) -> str:
        """Cancel the published event `target`, and return its path.

        It stays listed until its period is over. `randomized` lets devices spread their stopping,
        and `reason` is shown to them. Raises TielineError if it is no event, or cannot be
        randomized.
        """

        def cancel(view: View) -> str:
            _, found = _published(view, target)
            if not isinstance(found.model, m.Event):
                raise TielineError(f"{found.href} is no event; remove it instead")
            if randomized and not isinstance(found.model, m.RandomizableEvent):
                raise TielineError(f"{found.href} cannot be cancelled with randomization")
            if not events.is_ended_early(found.model):
                code = events.CANCELLED_RANDOMLY if randomized else events.CANCELLED
                words = reason and values.text(reason, 192)
                found.model.event_status = events.status(code, view.now, words)
                documents.put(view.tx, found)
            return found.href

        return await self._write(cancel)

    async def remove(self, target: str) -> str:
        """Take away a published resource with all under it, a mirror, or a subscription."""

        def remove(view: View) -> str:
            found = documents.get(view.db, target)
            if found and isinstance(found.model, m.Subscription):
                subscription.cancel(view.tx, found.href, found.model)
                return found.href
            mirror = documents.get(view.db, re.sub("^/upt/", "/mup/", target))
            if mirror and isinstance(mirror.model, m.MirrorUsagePoint):
                metering.delete_mirror(view, self._context.resolve(mirror.href))
                return target
            path, found = _published(view, target)
            if isinstance(found.model, m.DERCurve):
                _refuse_if_linked(view, path, found.audience)
            documents.remove(view.tx, documents.subtree(found.href, found.audience))
            return found.href

        return await self._write(remove)

    async def responses(self, target: str) -> list[tuple[str, m.Response]]:
        """What devices have answered to a published event, each with the device's name."""

        def listed(view: View) -> list[tuple[str, m.Response]]:
            mrid = getattr(_published(view, target)[1].model, "mrid", b"")
            found = documents.with_key(view.db, f"response:{mrid.hex()}")
            found.sort(key=lambda one: (one.model.created_date_time or 0, one.model.status or 0))
            return [(audiences.name_for(view.db, one.audience), one.model) for one in found]

        return await self._read(listed)

    async def subscriptions(self, name: str) -> list[m.Subscription]:
        """The subscriptions that the device `name` holds."""
        return await self._read(lambda view: view.stored_in(f"/edev/{_device(view, name).id}/sub"))

    async def read(self, name: str, href: str | None = None) -> Any:
        """The resource at `href` as the device `name` is served it; by default its EndDevice.

        A list comes whole. A path that does not start with a slash is below that EndDevice, such as
        `der/1/ders`. Raises NotFoundError if the device has nothing there.
        """

        def read(operator: View) -> Any:
            device = _device(operator, name)
            whole = href if href and href[0] == "/" else f"/edev/{device.id}/{href or ''}"
            view = View(
                self._context, operator.db, Trust.MEMBER, device, outdated=operator.outdated
            )
            path = self._context.router.resolve(whole.rstrip("/"))
            if path is None or (found := view.find(path)) is None:
                raise NotFoundError(f"{name!r} has nothing at {whole}")
            if path.resource.is_list:
                return rendering.page(view, path, found, slice(None))
            return rendering.render(view, path, {})

        return await self._read(read)

    async def set_rates(
        self,
        to: str,
        *,
        poll: int | None = None,
        post: int | None = None,
        resource: str | None = None,
    ) -> None:
        """Set how often the audience `to` polls and posts, in seconds. 0 takes a setting away.

        `poll` is for the lists through which controls arrive, or for the one `resource` named, and
        `post` for what devices send. None leaves a rate as it is. Raises InvalidValueError for a
        rate out of bounds, or a resource that has none.
        """
        if resource is not None and not hasattr(getattr(m, resource, None), "poll_rate"):
            raise InvalidValueError(
                f"{resource!r} has no poll rate; name a resource such as DERProgramList"
            )
        given = {s: n for s, n in ((resource or "poll", poll), ("post", post)) if n is not None}
        if not all(0 <= seconds < 2**32 for seconds in given.values()):
            raise InvalidValueError("a rate is a number of seconds, or 0 for the usual one")

        def set_rates(view: View) -> None:
            rates, audience = tables.rates, audiences.code_for(view.db, to)
            view.tx.execute(
                delete(rates).where(rates.c.audience == audience, rates.c.subject.in_(given))
            )
            rows = [
                {"audience": audience, "subject": s, "seconds": n} for s, n in given.items() if n
            ]
            view.tx.upsert(rates, rows)
            view.tx.touch(RATES)

        await self._write(set_rates)

    async def set_access(self, name: str, access: Literal["standard", "full", "withdrawn"]) -> None:
        """Set the `access` of the client `name`: "withdrawn" shuts it out, "standard" lets it in.

        "full" lets a self-signed one use every function set. Raises InvalidValueError for another
        word.
        """

        def set_access(view: View) -> None:
            device = _device(view, name)
            options = {key: value for key, value in device.options.items() if key != ACCESS}
            if access != "standard":
                options[ACCESS] = access
            enrolment.amend(view.tx, self._context.core.adapters, device, options=options)

        if access not in ("standard", "full", "withdrawn"):
            raise InvalidValueError(f"access is standard, full or withdrawn, not {access!r}")
        await self._write(set_access)


def _device(view: View, name: str) -> Device:
    device = registry.named(view.db, name)
    if device.protocol != PROTOCOL:
        raise TielineError(f"{name!r} is an OpenADR VEN, and this is for IEEE 2030.5 clients")
    return device


def _published(view: View, target: str) -> tuple[ResolvedPath, Document]:
    if target.startswith("/"):
        found = list(filter(None, [documents.get(view.db, target.rstrip("/"))]))
    else:
        found = (
            documents.with_key(view.db, target.lower())
            if re.fullmatch(r"[0-9A-Fa-f]+", target)
            else []
        )
        programs = (
            one for kind in PROGRAM_KINDS.values() for one in view.documents_in(f"/{kind.root}")
        )
        found = found or [one for one in programs if one.model.description == target]
    paths = [(view.context.resolve(one.href), one) for one in found]
    paths = [(path, one) for path, one in paths if path.resource.published]
    if not paths:
        raise NotFoundError(
            f"nothing is published as {target!r}; `tieline programs list` shows what is"
        )
    if len(paths) > 1:
        raise TielineError(
            f"{target!r} could be {' or '.join(p.href for p, _ in paths)}; give the path"
        )
    return paths[0]


def _refuse_if_linked(view: View, curve: ResolvedPath, audience: str) -> None:
    for other in documents.where(view.db, documents.subtree(curve.top.href, audience)):
        over = isinstance(other.model, m.Event) and events.latest_end(other.model) <= view.now
        if not over and any(x.href == curve.href for _, x in der_programs.curve_links(other.model)):
            raise TielineError(f"{other.href} links to this curve; remove that first")


def _summaries(view: View, found: list[Document]) -> list[Published]:
    summaries = []
    for one in sorted(found, key=lambda one: [(len(part), part) for part in one.href.split("/")]):
        path = view.context.resolve(one.href)
        model = view.find(path) or one.model
        status = None
        if isinstance(model, m.Event):
            over = model is one.model and not events.is_ended_early(model)
            status = "completed" if over else _EVENT_STATES[model.event_status.current_status]
        summaries.append(
            Published(
                href=one.href,
                type=path.resource.name,
                to=audiences.name_for(view.db, one.audience),
                name=getattr(model, "description", None),
                mrid=model.mrid.hex().upper() if hasattr(model, "mrid") else None,
                primacy=getattr(model, "primacy", None),
                status=status,
            )
        )
    return summaries
