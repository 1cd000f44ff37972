"""Devices, aggregators, VENs, groups and their certificates."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from gridcore.fleet.enrolment import ApplicantError
from gridcore.identity import parse_fingerprint, parse_lfdi, parse_pin
from gridcore.pem import der_of, parse_certificates
from gridcore.vocabulary import InvalidValueError, Kind
from tieline.api.routing import Call, Page, Routes
from tieline.services import traffic
from tieline.services.admission import Enrolment
from tieline.services.certificates import CertificateView, certificate_view
from tieline.services.devices import DeviceDetail, DeviceFilter, DeviceView, GroupView, device_page
from tieline.services.operator import Enrolled

route = Routes("/api/v1")


class Credential(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One of the first three; with none, an identity is issued."""

    certificate: Annotated[str, Meta(description="PEM")] | None = None
    lfdi: str | None = None
    fingerprint: str | None = None
    key_type: Literal["ecc", "rsa"] = "ecc"

    def fields(self) -> dict[str, Any]:
        return {
            "cert": None if self.certificate is None else self.certificate.encode(),
            "lfdi": None if self.lfdi is None else parse_lfdi(self.lfdi),
            "fingerprint": None
            if self.fingerprint is None
            else parse_fingerprint(self.fingerprint),
            "key_type": self.key_type,
        }


class NewDevice(Credential, frozen=True, kw_only=True):
    name: str
    kind: Kind = "device"
    groups: tuple[str, ...] = ()
    aggregator: str | None = None
    edition: str | None = None
    profile: str | None = None
    pin: str | None = None
    ven_id: str | None = None
    options: dict[str, str] = {}
    nmi: str | None = None
    controller: bool = False
    tags: dict[str, str] = {}

    def fields(self) -> dict[str, Any]:
        plain = NewDevice.__struct_fields__[len(Credential.__struct_fields__) :]
        pin = None if self.pin is None else parse_pin(self.pin)
        return {**super().fields(), **{name: getattr(self, name) for name in plain}, "pin": pin}


class NewDevices(Struct, frozen=True, forbid_unknown_fields=True):
    devices: Annotated[list[NewDevice], Meta(max_length=10_000)]


class DeviceChange(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What is null stays as it is. An empty NMI, tag or option is taken away."""

    edition: str | None = None
    profile: str | None = None
    pin: str | None = None
    options: dict[str, str] = {}
    nmi: str | None = None
    controller: bool | None = None
    tags: dict[str, str] = {}


class Membership(Struct, frozen=True, forbid_unknown_fields=True):
    groups: list[str]


class Admitted(Struct, frozen=True):
    """`identity` holds the files of an issued identity folder. The key is shown only this once."""

    name: str
    url: str
    identity: dict[str, str] | None


class NewGroup(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    primacy: Annotated[int, Meta(ge=0, le=255)] | None = None
    parent: Annotated[str, Meta(description="A group, or `all` for the top")] | None = None


class Revocation(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    device: str | None = None
    lfdi: str | None = None
    fingerprint: str | None = None


class Certificates(Struct, frozen=True):
    roots: list[CertificateView]
    servers: list[CertificateView]


def _admitted(enrolled: Enrolled) -> Admitted:
    return Admitted(enrolled.device.name, enrolled.url, enrolled.files())


@route("GET /devices")
async def list_devices(call: Call, query: DeviceFilter) -> Page[DeviceView]:
    """Devices, aggregators and VENs, by name."""
    return Page(*await call.operator.read(lambda db: device_page(db, query)))


@route("GET /aggregators")
async def list_aggregators(call: Call, query: DeviceFilter) -> Page[DeviceView]:
    """Aggregators alone. They are enrolled and changed as devices are."""
    return await list_devices(call, replace(query, kind="aggregator"))


@route("POST /devices", status=201)
async def enroll(call: Call, body: NewDevice) -> Admitted:
    """Admit a client."""
    return _admitted(await call.operator.enroll(**body.fields()))


@route("POST /enrolments", status=201)
async def enroll_all(call: Call, body: NewDevices) -> list[Admitted]:
    """Admit many clients, all or none."""
    asked = [Enrolment(**one.fields()) for one in body.devices]
    try:
        return [_admitted(one) for one in await call.operator.enroll_all(asked)]
    except ApplicantError as error:
        raise ApplicantError(error.index, f"devices[{error.index}]: {error}") from error


@route("GET /devices/{name}")
async def show_device(call: Call, name: str) -> DeviceDetail:
    """One client, with its certificate and the warnings about what it has sent."""
    return await call.operator.device(name)


@route("PATCH /devices/{name}")
async def change_device(call: Call, name: str, body: DeviceChange) -> DeviceDetail:
    """Change a client's settings."""
    pin = None if body.pin is None else parse_pin(body.pin)
    given = {"edition": body.edition, "profile": body.profile, "pin": pin}
    columns = {k: v for k, v in given.items() if v is not None}
    name = await call.operator.amend(
        name, body.options, nmi=body.nmi, controller=body.controller, tags=body.tags, **columns
    )
    return await call.operator.device(name)


@route("DELETE /devices/{name}")
async def remove_device(call: Call, name: str) -> None:
    """Forget a client, with its readings and replies."""
    await call.operator.remove(name)


@route("POST /devices/{name}/rekey")
async def rekey(call: Call, name: str, body: Credential) -> Admitted:
    """Give a client another certificate, and revoke its old one."""
    return _admitted(await call.operator.rekey(name, **body.fields()))


@route("PUT /devices/{name}/groups")
async def set_groups(call: Call, name: str, body: Membership) -> None:
    """Put a client in exactly these groups."""
    device = await call.operator.fleet.device(name)
    await call.operator.move([device.name], to=body.groups)


@route("GET /devices/{name}/traffic")
async def show_traffic(call: Call, name: str) -> traffic.Traffic:
    """A watched client's recent exchanges, newest first."""
    return await call.operator.read(lambda db: traffic.traffic_of(db, name))


@route("PUT /devices/{name}/watch")
async def watch(call: Call, name: str) -> None:
    """Record a client's exchanges for an hour."""
    await call.operator.watch(name)


@route("DELETE /devices/{name}/watch")
async def unwatch(call: Call, name: str) -> None:
    """Stop recording, and drop what was recorded."""
    await call.operator.watch(name, on=False)


@route("GET /refusals")
async def list_refusals(call: Call) -> Page[traffic.Refusal]:
    """Why connections were refused lately."""
    return Page(await call.operator.read(traffic.refused), None)


@route("GET /groups")
async def list_groups(call: Call) -> Page[GroupView]:
    """Every group, with its parent and its size."""
    return Page(await call.operator.groups(), None)


@route("POST /groups")
async def add_group(call: Call, body: NewGroup) -> None:
    """Make a group or, given a primacy or a parent, change that of one that exists."""
    await call.operator.add_group(body.name, body.primacy, body.parent)


@route("DELETE /groups/{name}")
async def remove_group(call: Call, name: str) -> None:
    """Forget an empty group, with its default limits and what is published for it."""
    await call.operator.remove_groups([name])


@route("GET /certificates")
async def list_certificates(call: Call) -> Certificates:
    """The roots that clients may come from, and the server's own certificates."""
    folder = call.services.folder
    roots = parse_certificates(folder.authority.roots(), "The roots")
    servers = [folder.sep2_credential(), *folder.openadr_credentials()]
    return Certificates(
        [certificate_view(der_of(root)) for root in roots],
        [certificate_view(server.der) for server in servers],
    )


@route("POST /certificates/revocations")
async def revoke(call: Call, body: Revocation) -> None:
    """Refuse a certificate from its next request on."""
    if [body.device, body.lfdi, body.fingerprint].count(None) != 2:
        raise InvalidValueError("give exactly one of device, lfdi and fingerprint")
    given = Credential(lfdi=body.lfdi, fingerprint=body.fingerprint).fields()
    await call.operator.revoke(
        name=body.device, lfdi=given["lfdi"], fingerprint=given["fingerprint"]
    )
