"""What an operator can do."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from certs import Issued
from gridcore.bus import bus
from gridcore.control import backstops, defaults
from gridcore.control.adapter import Adapters
from gridcore.core import Core
from gridcore.devices import registry
from gridcore.devices.names import parse_nmi
from gridcore.errors import TielineError
from gridcore.fleet import (
    Backstop,
    ConflictError,
    Delivery,
    Fleet,
    books,
    connection_points,
    enrolment,
    grouping,
)
from gridcore.fleet import applicants as vetting
from gridcore.fleet.enrolment import Applicant, ApplicantError
from gridcore.identity import identity_files
from gridcore.pem import parse_certificates
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Dispatch, Group, Instruction, Limits
from tieline.services import access, traffic
from tieline.services.admission import Admission, Enrolment, check_fit
from tieline.services.devices import (
    DeviceDetail,
    DeviceFilter,
    DeviceView,
    GroupView,
    device_detail,
    device_views,
    group_views,
    matching,
)
from tieline.services.dispatch_views import (
    DispatchView,
    EventSummary,
    dispatch_view,
    recent,
    require_same,
)
from tieline.storage.folder import DataFolder

T = TypeVar("T")

_IDENTITY_FILES = ("key.pem", "cert.pem", "ca.pem", "identity.json")


@dataclass(frozen=True)
class Enrolled:
    """`issued` holds the new key, and `folder` is where it was written, if anywhere."""

    device: Device
    url: str
    issued: Issued | None
    folder: Path | None

    def files(self) -> dict[str, str] | None:
        """The issued identity folder, by file name."""
        if (issued := self.issued) is None:
            return None
        details = {
            "name": issued.name,
            **identity_details(self.device, self.url),
            **issued.identifiers,
        }
        files = identity_files(issued.credential, issued.roots, details)
        return {name: content.decode() for name, (content, _) in files.items()}


class Operator:
    """Works on the data folder, whether or not a server is running on it."""

    def __init__(self, core: Core, folder: DataFolder) -> None:
        self.fleet = core.fleet
        self.zone = core.zone
        self._store = core.store
        self._adapters = core.adapters
        self._folder = folder

    async def enroll(self, name: str, **details: object) -> Enrolled:
        """Admit one client. `details` are the other fields of Enrolment."""
        return (await self.enroll_all([Enrolment(name=name, **details)]))[0]  # type: ignore[arg-type]

    async def enroll_all(
        self, asked: Sequence[Enrolment], progress: Callable[[], object] | None = None
    ) -> list[Enrolled]:
        """Admit all or none. ApplicantError says which one is at fault."""
        prepared = await asyncio.to_thread(self._prepare, asked, progress)
        applicants = [applicant for applicant, _ in prepared]
        await self._store.read(lambda db: vetting.vet(db, applicants))
        # The keys reach the disk first: an enrolment whose key was lost would be of no use.
        with self._identities() as written:
            await asyncio.to_thread(self._write_identities, asked, prepared, written)
            admitted = await self._store.write(
                lambda tx: enrolment.enroll(tx, self._adapters, applicants)
            )
        urls = self._entry_points(applicants)
        return [
            Enrolled(device, urls[device.protocol], issued, one.out if issued else None)
            for one, (_, issued), device in zip(asked, prepared, admitted, strict=True)
        ]

    def _entry_points(self, applicants: Sequence[Applicant]) -> dict[str, str]:
        return {name: self._folder.entry_point(name) for name in {a.protocol for a in applicants}}

    def _prepare(
        self, asked: Sequence[Enrolment], progress: Callable[[], object] | None = None
    ) -> list[tuple[Applicant, Issued | None]]:
        admission, prepared = Admission(self._folder), []
        for index, one in enumerate(asked):
            try:
                prepared.append(admission.prepare(one))
            except TielineError as error:
                raise ApplicantError(index, str(error)) from error
            if progress:
                progress()
        return prepared

    @contextlib.contextmanager
    def _identities(self) -> Iterator[list[Path]]:
        """Take back the identities written in this block if it fails."""
        written: list[Path] = []
        try:
            yield written
        except Exception:
            for folder in written:
                for name in _IDENTITY_FILES:
                    (folder / name).unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    folder.rmdir()
            raise

    def _write_identities(
        self,
        asked: Sequence[Enrolment],
        prepared: Sequence[tuple[Applicant, Issued | None]],
        written: list[Path],
    ) -> None:
        urls = self._entry_points([applicant for applicant, _ in prepared])
        for chain in {applicant.intermediates for applicant, _ in prepared} - {b""}:
            self._folder.authority.add_intermediates(parse_certificates(chain, "The chain"))
        for index, (one, (applicant, issued)) in enumerate(zip(asked, prepared, strict=True)):
            if issued is None or one.out is None:
                continue
            try:
                issued.write(one.out, identity_details(applicant, urls[applicant.protocol]))
            except (TielineError, OSError) as error:
                raise ApplicantError(index, str(error)) from error
            written.append(one.out)

    async def rekey(self, name: str, **credential: object) -> Enrolled:
        """Give a device another certificate, as in Enrolment, and revoke its old one."""
        device = await self.fleet.device(name)
        kept = {"kind": device.kind, "pin": device.pin, "ven_id": device.ven_id}
        kept |= {
            "edition": device.edition,
            "profile": device.profile,
            "enrolled_under": device.protocol,
        }
        name = device.name
        asked = Enrolment(name=name, **kept, **credential)  # type: ignore[arg-type]
        if device.aggregator_id is not None and asked.needs_identity:
            raise ConflictError(
                f"{name!r} is behind an aggregator, which knows it by its own LFDI, so it takes no "
                "issued identity. If that LFDI has changed, give it: "
                f"`tieline devices rekey {name} --lfdi HEX`"
            )
        prepared = await asyncio.to_thread(self._prepare, [asked])
        applicant, issued = prepared[0]
        with self._identities() as written:
            await asyncio.to_thread(self._write_identities, [asked], prepared, written)
            device = await self._store.write(
                lambda tx: enrolment.rekey(tx, self._adapters, registry.named(tx, name), applicant)
            )
        url = self._folder.entry_point(device.protocol)
        return Enrolled(device, url, issued, asked.out if issued else None)

    async def amend(
        self,
        name: str,
        options: dict[str, str] | None = None,
        *,
        nmi: str | None = None,
        controller: bool | None = None,
        tags: dict[str, str] | None = None,
        **columns: object,
    ) -> str:
        """Change a device's `edition`, `profile`, `pin` or site. Returns the device's name.

        An option, a tag or an NMI that is given as empty text is taken away.
        """

        def change(tx: Transaction) -> str:
            device = registry.named(tx, name)
            if nmi is not None or controller is not None:
                site = device.nmi if nmi is None else parse_nmi(nmi) if nmi else None
                stays = device.controller and site == device.nmi
                connection_points.assign(
                    tx, device, site, stays if controller is None else controller
                )
            if tags:
                device = grouping.retag(tx, self._adapters, device, tags)
            kept: dict[str, Any] = {"kind": device.kind, "enrolled_under": device.protocol}
            asked = Enrolment(name=name, options=options or {}, **kept, **columns)  # type: ignore[arg-type]
            check_fit(asked)
            merged = {k: v for k, v in {**device.options, **(options or {})}.items() if v}
            return enrolment.amend(tx, self._adapters, device, options=merged, **columns).name

        return await self._store.write(change)

    async def remove(self, name: str) -> None:
        await self._store.write(
            lambda tx: enrolment.remove(tx, self._adapters, registry.named(tx, name))
        )

    async def revoke(
        self, *, name: str | None = None, lfdi: bytes | None = None, fingerprint: str | None = None
    ) -> str:
        """Refuse a certificate from its next request on. Returns a sentence that says so."""

        def revoke(tx: Transaction) -> str:
            device = registry.named(tx, name) if name is not None else None
            device = device or registry.find_one(tx, lfdi=lfdi)
            device = device or registry.find_one(tx, fingerprint=fingerprint)
            if device is not None:
                enrolment.revoke(tx, registry.credential_of(device.lfdi, device.fingerprint))
                if device.aggregator_id is not None:
                    return (
                        f"Revoked {device.name}, so its aggregator can no longer act for it. Its "
                        "history stays; `tieline devices rekey --lfdi` gives it a new LFDI."
                    )
                return (
                    f"Revoked the certificate of {device.name}. Its history stays; "
                    "`tieline devices rekey` gives it a new one."
                )
            given = filter(None, [lfdi and lfdi.hex().upper(), fingerprint])
            for credential in given:
                enrolment.revoke(tx, str(credential))
            return "Revoked. No enrolled client has that certificate, and none can come with it."

        return await self._store.write(revoke)

    async def read(self, query: Callable[[Snapshot], T]) -> T:
        """Run one of this package's queries, such as `devices.device_page`."""
        return await self._store.read(query)

    async def devices(self, group: str = registry.ALL, search: str = "") -> list[DeviceView]:
        wanted = DeviceFilter(group=group, search=search)
        return await self.read(lambda db: device_views(db, matching(db, wanted)))

    async def device(self, name: str) -> DeviceDetail:
        return await self.read(lambda db: device_detail(db, name))

    async def groups(self) -> list[GroupView]:
        return await self.read(group_views)

    async def add_group(
        self, name: str, primacy: int | None = None, parent: str | None = None
    ) -> Group:
        """Make a group or, given a primacy or a parent, change that of one that exists.

        The parent `all` is the top of the tree.
        """

        def add(tx: Transaction) -> Group:
            changes = primacy is not None or parent is not None
            group = registry.find_group(tx, name) if changes else None
            group = group or grouping.add_group(tx, name)
            if primacy is not None:
                group = grouping.set_primacy(tx, self._adapters, group, primacy)
            if parent is not None:
                group = grouping.set_parent(tx, self._adapters, group, parent)
            return group

        return await self._store.write(add)

    async def remove_groups(self, names: Sequence[str]) -> None:
        """Forget all of these empty groups, or none."""

        def remove(tx: Transaction) -> None:
            for name in dict.fromkeys(names):
                grouping.remove_group(tx, self._adapters, registry.group_named(tx, name))

        await self._store.write(remove)

    async def move(
        self, names: Sequence[str], *, to: Sequence[str], leave: Sequence[str] | None = None
    ) -> None:
        """Put devices in the groups `to`. They leave the groups `leave`, by default all others.

        A group among the names moves likewise, with all that is beneath it, but has one parent.
        """

        def after(name: str, current: Sequence[str]) -> list[str]:
            if stranger := next((g for g in leave or () if g not in current), None):
                raise ConflictError(f"{name!r} is not in the group {stranger!r}")
            kept = [] if leave is None else [g for g in current if g not in leave]
            return list(dict.fromkeys([*kept, *to]))

        def move(tx: Transaction) -> None:
            wanted = {}
            for name in names:
                if group := registry.find_group(tx, name):
                    parent, *more = after(name, [group.parent] if group.parent else []) or [
                        registry.ALL
                    ]
                    if more:
                        raise ConflictError(f"the group {name!r} can have only one parent")
                    grouping.set_parent(tx, self._adapters, group, parent)
                else:
                    device = registry.named(tx, name)
                    wanted[device.name] = after(name, [g.name for g in device.direct_groups])
            grouping.regroup(tx, self._adapters, wanted)

        await self._store.write(move)

    async def defaults(self) -> dict[str, Limits]:
        return await self._store.read(defaults.listed)

    async def set_defaults(self, to: str, **modes: float | bool | None) -> dict[str, str]:
        """Change some fields of an audience's Limits; None takes that mode away.

        Returns the devices that cannot be told, each with the reason.
        """

        def change(tx: Transaction) -> None:
            audience = registry.audience_name(tx, to)
            limits = replace(defaults.listed(tx, [audience]).get(audience, Limits()), **modes)
            defaults.store(tx, self._adapters, audience, limits)

        await self._store.write(change)
        return await self._store.read_long(lambda db: defaults.unreached(db, self._adapters, to))

    async def dispatch(
        self, instruction: Instruction, audiences: Sequence[str], key: str | None, **terms: Any
    ) -> list[Delivery]:
        """One dispatch for each audience, or none. `terms` are those of `Fleet.dispatch`."""
        audiences = list(dict.fromkeys(audiences))
        several = len(audiences) > 1
        fleet = Fleet(self._store, self._adapters, deferred=several)
        made = []
        for to in audiences:
            own_key = f"{key} to {to}" if several and key is not None else key
            made.append(await fleet.dispatch(instruction, to=to, key=own_key, **terms))
            require_same(made[-1].dispatch, to, instruction)
        if writes := fleet.take_writes():
            sent = await self._store.write(lambda tx: [write(tx) for write in writes])
            stored = {one.to: one.id for one in sent if isinstance(one, Dispatch)}
            made = [await self.fleet.delivery(stored.get(m.dispatch.to, m.id)) for m in made]
        return made

    async def read_sites(self, query: Callable[[Snapshot, Adapters], T]) -> T:
        """Run a query that may resolve the timelines of many sites."""
        return await self._store.read_long(lambda db: query(db, self._adapters))

    async def backstops(self, past: int = 0) -> list[Backstop]:
        """Those that hold, and the latest `past` of those that are over. Newest first."""
        return await self.read(lambda db: backstops.listed(db, past=past))

    async def events(self, last: int | None = 50) -> list[EventSummary]:
        """Newest first."""
        return await self.read_sites(partial(recent, last=last))

    async def event(self, dispatch_id: str) -> DispatchView:
        return await self.read_sites(partial(dispatch_view, dispatch_id=dispatch_id))

    async def cancel(self, dispatch_id: str) -> DispatchView:
        await self.fleet.cancel(dispatch_id)
        event = await self.event(dispatch_id)
        if event.status != "cancelled":
            raise ConflictError(f"event {dispatch_id} is over, so there is nothing to cancel")
        return event

    async def create_token(self, name: str, role: access.Role, device: str | None = None) -> str:
        return await self._store.write(lambda tx: access.create(tx, name, role, device))

    async def revoke_token(self, name: str) -> None:
        await self._store.write(lambda tx: access.revoke(tx, name))

    async def watch(self, name: str, on: bool = True) -> None:
        await self._store.write(lambda tx: traffic.watch(tx, name, on))

    async def market_runs(
        self, *, last: int | None = None, skip: int = 0, **equal: str | None
    ) -> list[books.Run]:
        return await self._store.read(lambda db: books.find_runs(db, last=last, skip=skip, **equal))

    async def ledger(
        self, *, last: int | None = None, skip: int = 0, **equal: str | None
    ) -> list[books.Entry]:
        return await self._store.read(
            lambda db: books.entries(db, (None, None), last=last, skip=skip, **equal)
        )

    async def parked_facts(self) -> list[bus.ParkedFact]:
        return await self._store.read(bus.parked_facts)

    async def retry_parked(self) -> int:
        return await self._store.write(bus.retry_parked)


def identity_details(client: Applicant | Device, url: str) -> dict[str, object]:
    """What identity.json holds besides the certificate's own identifiers."""
    given = {"pin": client.pin, "ven_id": client.ven_id}
    given |= {"edition": client.edition, "profile": client.profile}
    return {"url": url, **{key: value for key, value in given.items() if value is not None}}
