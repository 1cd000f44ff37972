"""A client that asks to be admitted, and the checks that it must pass."""

from collections.abc import Sequence

import msgspec
from sqlalchemy import select

from gridcore.devices.lookups import Lookup
from gridcore.devices.names import as_nmi, check_name, tag_names
from gridcore.devices.registry import ConflictError, credential_of
from gridcore.devices.tables import devices, groups, revocations
from gridcore.errors import TielineError
from gridcore.store import Snapshot, batches
from gridcore.vocabulary import Kind


class Applicant(msgspec.Struct, frozen=True, kw_only=True):
    """A client to admit. A device or aggregator needs an LFDI, and a VEN a fingerprint."""

    name: str
    kind: Kind
    protocol: str
    groups: tuple[str, ...] = ()
    lfdi: bytes | None = None
    pin: int | None = None
    aggregator: str | None = None
    edition: str | None = None
    profile: str | None = None
    fingerprint: str | None = None
    ven_id: str | None = None
    options: dict[str, str] = {}
    certificate: bytes | None = None  # DER
    expires: float | None = None
    pinned: bool = False  # the certificate is self-signed, and trusted as itself
    intermediates: bytes = b""  # PEM of those that came with it
    nmi: str | None = None  # as `parse_nmi` gives it
    controller: bool = False
    tags: dict[str, str] = {}


class ApplicantError(TielineError):
    """One applicant of several cannot be admitted, and so none was."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


_NAMED = Lookup(select(devices.c.name, devices.c.nmi), devices.c.name)
_GROUPS = Lookup(select(groups.c.name, groups.c.is_tag), groups.c.name)
_AT = Lookup(select(devices.c.nmi, devices.c.name, devices.c.controller), devices.c.nmi)
_IDENTIFIERS = {"lfdi": "LFDI", "fingerprint": "fingerprint", "ven_id": "venID"}
_OWNERS = {c: Lookup(select(devices.c[c], devices.c.name), devices.c[c]) for c in _IDENTIFIERS}


class _Namespace:
    """The names that applicants ask for. One word never stands for two audiences."""

    def __init__(self, db: Snapshot, applicants: Sequence[Applicant]) -> None:
        words = {
            word
            for a in applicants
            for word in (a.name, a.nmi, *a.groups, *map("=".join, a.tags.items()))
            if word and word.isprintable()
        }
        self._devices = dict(_NAMED(db, words))
        self._groups = dict(_GROUPS(db, words))
        at = _AT(db, {nmi for word in words if (nmi := as_nmi(word))})
        self._nmis = {row.nmi for row in at}
        self._controllers = {row.nmi: row.name for row in at if row.controller}

    def claim(self, applicant: Applicant) -> None:
        name = applicant.name
        check_name(name)
        if name in self._devices:
            raise ConflictError(
                f"{name!r} is already enrolled; choose another name, or give it a "
                "new certificate with `tieline devices rekey`"
            )
        if name in self._groups:
            raise ConflictError(f"{name!r} names a group; choose another name")
        if as_nmi(name) in self._nmis and as_nmi(name) != applicant.nmi:
            raise ConflictError(f"{name!r} is the NMI of another site; choose another name")
        self._devices[name] = applicant.nmi
        self._claim_site(applicant)
        for is_tag, names in ((False, applicant.groups), (True, tag_names(applicant.tags))):
            wanted, other = ("tag", "group") if is_tag else ("group", "tag")
            for group in names:
                check_name(group)
                if group in self._devices or as_nmi(group) in self._nmis:
                    raise ConflictError(f"{group!r} names a device, so it cannot name a {wanted}")
                if self._groups.setdefault(group, is_tag) != is_tag:
                    raise ConflictError(f"{group!r} names a {other}, so it cannot name a {wanted}")

    def _claim_site(self, applicant: Applicant) -> None:
        if (nmi := applicant.nmi) is None:
            if applicant.controller:
                raise ConflictError("only a device with an NMI can be its site's controller")
            return
        if applicant.kind == "aggregator":
            raise ConflictError("an aggregator is at no site; give the NMI to one of its devices")
        if nmi in self._groups or self._devices.get(nmi, nmi) != nmi:
            raise ConflictError(f"{nmi} is the name of a group, or of a device at another site")
        self._nmis.add(nmi)
        if applicant.controller:
            if nmi in self._controllers:
                raise ConflictError(
                    f"{self._controllers[nmi]!r} is the controller of the site {nmi} already; "
                    "`tieline devices set NAME --controller` hands that over"
                )
            self._controllers[nmi] = applicant.name


def vet(db: Snapshot, applicants: Sequence[Applicant]) -> None:
    """Raise ApplicantError for the first applicant that cannot be admitted."""
    owners = {
        column: dict(lookup(db, {getattr(one, column) for one in applicants} - {None}))
        for column, lookup in _OWNERS.items()
    }
    names = _Namespace(db, applicants)
    revoked = set(db.execute(select(revocations.c.credential)).scalars())
    managers = {applicant.name for applicant in applicants if applicant.kind == "aggregator"}
    asked_for = list({a.aggregator for a in applicants if a.aggregator})
    for some in batches(asked_for):
        known = select(devices.c.name).where(devices.c.name.in_(some))
        managers.update(db.execute(known.where(devices.c.kind == "aggregator")).scalars())
    for index, applicant in enumerate(applicants):
        try:
            names.claim(applicant)
            for column, label in _IDENTIFIERS.items():
                if (value := getattr(applicant, column)) is None:
                    continue
                if value in owners[column]:
                    raise ConflictError(f"that {label} belongs to {owners[column][value]!r}")
                owners[column][value] = applicant.name
            if credential_of(applicant.lfdi, applicant.fingerprint) in revoked:
                raise ConflictError("that certificate is revoked; the client needs a new one")
            if applicant.aggregator is not None:
                if applicant.kind != "device":
                    raise ConflictError("only an IEEE 2030.5 device can have an aggregator")
                if applicant.aggregator not in managers:
                    raise ConflictError(
                        f"there is no aggregator named {applicant.aggregator!r}; enrol it first"
                    )
        except TielineError as error:
            raise ApplicantError(index, str(error)) from error
