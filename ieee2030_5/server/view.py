"""The resources as one caller may see them, at one moment, and what that depends on."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from sqlalchemy import bindparam, func, select

from gridcore.control import audiences
from gridcore.core import Core
from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import ancestry, devices, memberships
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device
from ieee2030_5 import codec
from ieee2030_5.server import documents, tables, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.media import Media
from ieee2030_5.server.rates import HURRIED, HURRIED_SECONDS, RATES
from ieee2030_5.server.routing import ResolvedPath, Router, Trust
from ieee2030_5.server.settings import PROTOCOL, Sep2Settings

T = TypeVar("T")

ACCESS = "access"  # a device's option: "withdrawn", or "full" for a self-signed one

_ID = re.compile(r"[1-9][0-9]{0,17}")
_MANAGED = select(devices.c.id).where(devices.c.aggregator_id == bindparam("manager"))
_MANAGED_GROUPS = select(ancestry.c.ancestor_id).where(
    ancestry.c.group_id.in_(
        select(memberships.c.group_id).where(memberships.c.device_id.in_(_MANAGED))
    )
)
_ANY_RATE = select(tables.rates.c.seconds).limit(1)
_RATES = Lookup(select(tables.rates), tables.rates.c.audience)


@dataclass
class ServerContext:
    """What all of one server's parts share. `url` and `lfdi` are known once it has started."""

    core: Core
    settings: Sep2Settings
    router: Router
    url: str = ""
    lfdi: bytes = b""
    started: float = 0.0

    def mrid(self, *seed: object, prefix: bytes = b"") -> bytes:
        """An mRID of ours that is the same whenever the seed is."""
        return (prefix + values.digest(*seed))[:12] + self.settings.pen.to_bytes(4)

    def read(self, body: bytes, given: Media, sender: Device | None) -> codec.Message[Any]:
        """Raises MessageError."""
        # A message may say that it is of 2023 itself, so 2018 is never insisted on.
        modern = ((sender and sender.edition) or self.settings.edition) == "2023"
        return codec.read(
            body,
            strict=self.settings.strict,
            edition=given.edition or ("2023" if modern else None),
            encoding=given.encoding,
            max_depth=self.core.limits.xml_depth,
            max_size=self.core.limits.body_bytes,
        )

    def resolve(self, href: str) -> ResolvedPath:
        """A path of our own making, with its declaration."""
        path = self.router.resolve(href)
        assert path is not None, href
        return path


def is_withdrawn(device: Device) -> bool:
    return device.options.get(ACCESS) == "withdrawn"


def trust_in(device: Device, self_signed: bool) -> Trust:
    limited = self_signed and device.options.get(ACCESS) != "full"
    return Trust.SELF_SIGNED if limited else Trust.MEMBER


class View:
    """It lives for one read or write, on a database thread, and remembers what it has loaded."""

    def __init__(
        self,
        context: ServerContext,
        db: Snapshot,
        trust: Trust,
        caller: Device | None = None,
        *,
        lfdi: bytes | None = None,
        edition: str | None = None,
        outdated: set[int] | None = None,
    ) -> None:
        self.context = context
        self.settings = context.settings
        self.db = db
        self.now = int(db.time)
        self.trust = trust
        self.caller = caller
        self.lfdi = caller.lfdi if caller else lfdi
        self.depends: set[str] = set()
        self.until = math.inf
        self.outdated = set() if outdated is None else outdated  # sites that are owed events
        self.managed_device: Device | None = None  # the managed device that the caller last named
        self.counting = True  # whether a ListLink says how long its list is
        self._asked_edition = edition
        self._found: dict[str, Any] = {}
        self._memo: dict[Hashable, Any] = {}
        self._filed_for: dict[str, str] = {}
        if self.lfdi:  # any change to a device touches this key too
            self.depends.add(registry.credential_key(registry.credential_of(self.lfdi, None)))
        if caller:
            self.depends.update(registry.group_keys(caller))

    def fresh_copy(self, edition: str | None = None) -> View:
        """The same caller's view, with nothing remembered."""
        edition = edition or self._asked_edition
        same: dict[str, Any] = {"lfdi": self.lfdi, "outdated": self.outdated}
        return View(self.context, self.db, self.trust, self.caller, edition=edition, **same)

    @property
    def tx(self) -> Transaction:
        assert isinstance(self.db, Transaction)
        return self.db

    def once(self, key: Hashable, load: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = load()
        found: T = self._memo[key]
        return found

    def knows(self, key: Hashable) -> bool:
        return key in self._memo

    def passed(self, moment: float) -> bool:
        """Whether a moment has come. If not, what is being shown holds only until then."""
        if moment > self.now:
            self.until = min(self.until, moment)
        return moment <= self.now

    def during(self, interval: Any) -> bool:
        return self.passed(interval.start) and not self.passed(interval.start + interval.duration)

    @cached_property
    def _protocol_owner(self) -> Device | None:
        """Whose edition and profile hold: a managed device has those of its aggregator."""
        if self.caller is None or self.caller.aggregator_id is None:
            return self.caller
        self.depends.add(registry.device_key(self.caller.aggregator_id))
        return registry.find_one(self.db, id=self.caller.aggregator_id)

    @property
    def edition(self) -> str:
        own = self._protocol_owner.edition if self._protocol_owner else None
        return self._asked_edition or own or self.settings.edition

    @property
    def extension(self) -> str | None:
        """The version of CSIP-AUS that the caller speaks, if any."""
        profile = (
            self._protocol_owner.profile if self._protocol_owner else None
        ) or self.settings.profile
        return profile if profile.startswith("csip-aus") else None

    @property
    def manages(self) -> bool:
        return self.caller is not None and self.caller.kind == "aggregator"

    def device(self, number: int | str) -> Device | None:
        """A device that the caller may act for."""
        if self.caller is not None and number == str(self.caller.id):
            return self.caller
        if not _ID.fullmatch(str(number)):
            return None
        device_id = int(number)
        if self.caller is not None and self.caller.id == device_id:
            return self.caller
        if not (self.manages or self.trust is Trust.OPERATOR):
            return None
        return self.once(device_id, lambda: self._checked(registry.find_one(self.db, id=device_id)))

    def _checked(self, device: Device | None) -> Device | None:
        if device is None or device.protocol != PROTOCOL:
            return None
        self.depends.update(registry.group_keys(device), [registry.device_key(device.id)])
        if self.trust is Trust.OPERATOR:
            return device
        ours = self.caller is not None and device.aggregator_id == self.caller.id
        if not ours or is_withdrawn(device) or registry.revoked_among(self.db, [device]):
            return None
        if isinstance(self.db, Transaction):
            self.db.lock(registry.device_key(device.id))
        self.managed_device = device
        return device

    def act_for(self, device: Device) -> None:
        """Take as checked that the caller may act for this device."""
        self._memo[device.id] = device
        if device is not self.caller:
            self.managed_device = device

    def acting_for(self, lfdi: bytes) -> Device:
        """The device that a body names. The name counts only if the certificate bears it out."""
        if self.caller is not None and lfdi == self.caller.lfdi:
            return self.caller
        device = self._checked(registry.find_one(self.db, lfdi=lfdi)) if self.manages else None
        if device is None:
            raise RequestError(
                f"the LFDI {lfdi.hex().upper()} is no device of this certificate", 403
            )
        return device

    @cached_property
    def devices(self) -> list[Device]:
        """The caller, and the devices that it manages."""
        if self.caller is None or not self.manages:
            return [self.caller] if self.caller else []
        self.depends.add(registry.members_key(self.caller.id))
        managed = registry.managed_by(self.db, self.caller.id)
        self.depends.update(map(registry.group_key, {g.id for d in managed for g in d.groups}))
        barred = registry.revoked_among(self.db, managed)
        barred.update(device.id for device in managed if is_withdrawn(device))
        self._memo.update({d.id: None if d.id in barred else d for d in managed})
        return [self.caller, *(device for device in managed if device.id not in barred)]

    def count_managed(self) -> int:
        manager = {"manager": self.caller and self.caller.id}
        return self.db.execute(_MANAGED.with_only_columns(func.count()), manager).scalar() or 0

    def owner(self, path: ResolvedPath) -> Device:
        """The device under whose EndDevice a reachable path lies."""
        device = self.device(path.top.token)
        assert device is not None
        return device

    @cached_property
    def _audiences(self) -> list[str]:
        if self.caller is None:
            return []
        codes = audiences.of(self.caller)
        if self.manages:
            self.depends.add(registry.members_key(self.caller.id))
            groups = self.db.execute(_MANAGED_GROUPS.distinct(), {"manager": self.caller.id})
            for group_id in groups.scalars():
                self.depends.add(registry.group_key(group_id))
                codes.append(audiences.of_group(group_id))
        return codes

    def _audiences_of(self, device: Device) -> list[str]:
        return self.once(("audiences", device.id), lambda: audiences.of(device))

    def sees(self, audience: str) -> bool:
        if (device_id := audiences.device_in(audience)) is not None:
            return self.device(device_id) is not None
        # The device in hand usually settles it, with no look at an aggregator's whole fleet.
        near = self.managed_device or self.caller
        if self.trust is Trust.OPERATOR or (near and audience in self._audiences_of(near)):
            return True
        return audience in self._audiences

    def document(self, path: ResolvedPath) -> Document | None:
        found = documents.get(self.db, path.href)
        self.depends.add(documents.change_key(path.holder, found.audience if found else ""))
        if found is None or not self.sees(found.audience):
            return None
        self._filed_for[found.href] = found.audience
        return found

    def audience_of(self, path: ResolvedPath) -> str:
        """Whom a stored resource that the caller has found is for."""
        if path.href not in self._filed_for:
            self.document(path)
        return self._filed_for[path.href]

    def stored(self, path: ResolvedPath) -> Any:
        """The model that is stored at a path, if the caller may see it."""
        found = self.document(path)
        return found and found.model

    def documents_in(self, parent: str, audience: str | None = None) -> list[Document]:
        """What the caller may see of a stored list, or of one audience's part of it."""
        if not documents.is_shared(parent) or self.trust is Trust.OPERATOR:
            self.depends.add(documents.change_key(parent))
            return documents.under(self.db, parent, None if audience is None else [audience])
        if audience is not None or self.caller is None or not self.manages:
            codes = self._audiences if audience is None else [audience] * self.sees(audience)
            self.depends.update(documents.change_key(parent, code) for code in codes)
            if parent not in documents.PUBLISHED_ROOTS or isinstance(self.db, Transaction):
                return documents.under(self.db, parent, codes)
            near = self.managed_device or self.caller
            published = self.once("published", lambda: documents.Published(self.db))
            return published.under(parent, codes, self._audiences_of(near) if near else ())
        self.depends.add(documents.change_key(parent, documents.ANY_AUDIENCE))
        rows, managed = tables.documents.c, _MANAGED.params(manager=self.caller.id)
        mine = rows.audience.in_(self._audiences) | rows.device_id.in_(managed)
        visible = {*self._audiences, *(audiences.own(device.id) for device in self.devices)}
        found = documents.where(self.db, (rows.parent == parent) & mine)
        return [document for document in found if document.audience in visible]

    def stored_in(self, parent: str, audience: str | None = None) -> list[Any]:
        return [document.model for document in self.documents_in(parent, audience)]

    def reaches(self, path: ResolvedPath) -> bool:
        """Whether the caller may come to this path, be there something at it or not."""
        resource, parent = path.resource, path.parent
        if self.trust < resource.trust:
            return False
        if parent is not None:
            there = (
                self.find(parent) is not None if parent.resource.is_item else self.reaches(parent)
            )
            if not there:
                return False
        return resource.shown is None or resource.shown(self, path)

    def find(self, path: ResolvedPath) -> Any:
        """The model at a path, or a list's items; None if there is nothing for the caller."""
        if path.href not in self._found:
            self._found[path.href] = self._load(path) if self.reaches(path) else None
        return self._found[path.href]

    def remember(self, path: ResolvedPath, model: Any) -> None:
        """Note an item that a list has given, so that it is not loaded again."""
        self._found[path.href] = model

    def _load(self, path: ResolvedPath) -> Any:
        resource = path.resource
        if resource.load is not None:
            return resource.load(self, path)
        if resource.is_list:
            return self.stored_in(path.href)
        if resource.is_item and path.above.resource.load is not None:
            return next((item for item in self.find(path.above) if item.href == path.href), None)
        return self.stored(path)

    def count(self, path: ResolvedPath) -> int:
        if path.resource.load is not None or documents.is_shared(path.href):
            return len(self.find(path))
        self.depends.add(documents.change_key(path.href))
        if not path.href.startswith("/edev/"):
            return documents.count(self.db, path.href)
        device_id = self.owner(path).id
        lengths = self.once(("counts", device_id), lambda: documents.counts_of(self.db, device_id))
        return lengths.get(path.href, 0)

    def rate(self, device: Device | None, *subjects: str) -> int | None:
        """The seconds that the operator set most locally for any of these subjects."""
        self.depends.add(RATES)
        if not self.once("any rates", lambda: self.db.rows(_ANY_RATE, {})):
            return None
        codes = audiences.of(device) if device else [audiences.ALL]
        if device is not None and device.aggregator_id is not None:
            codes.insert(-1, audiences.own(device.aggregator_id))
        known = self.once(
            ("rates", codes[0]),
            lambda: {(a, s): n for a, s, n in _RATES(self.db, codes)},
        )
        seconds: int | None = next(
            (known[c, s] for c in codes for s in subjects if (c, s) in known), None
        )
        if (codes[0], HURRIED) in known and (fast := HURRIED_SECONDS.get(subjects[-1])):
            usual = {"poll": self.settings.poll_rate, "post": self.settings.post_rate}
            return min(fast, seconds or usual.get(subjects[-1], fast))
        return seconds

    def post_rate(self, device: Device | None) -> int:
        return self.rate(device, "post") or self.settings.post_rate
