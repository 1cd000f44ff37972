"""EiRegisterParty."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Literal

from msgspec.structs import replace
from sqlalchemy import delete, select

from gridcore import callback_targets as targets
from gridcore.binding import Model
from gridcore.core import Core
from gridcore.errors import TielineError
from gridcore.facts import DeviceRegistered
from gridcore.store import Transaction
from gridcore.vocabulary import Device, require_identifier
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.terms import new_id, require_id
from openadr.vtn import records, statements
from openadr.vtn.records import Registration
from openadr.vtn.settings import VtnSettings
from openadr.vtn.tables import jids
from openadr.wire.payloads import answer


def bare(jid: str) -> str:
    return jid.partition("/")[0].lower()


def describe(
    settings: VtnSettings, device: Device, request: Model, registration: Registration | None
) -> Model:
    created: m.OadrCreatedPartyRegistration = answer(
        request, None, vtn_id=settings.vtn_id, xmpp=settings.xmpp is not None
    )
    if registration is not None and not registration.cancelling:
        created.registration_id, created.ven_id = registration.id, device.ven_id
    created.oadr_requested_oadr_poll_freq = timedelta(seconds=settings.poll_rate)
    contexts = [
        m.OadrInfo(oadr_key="marketContext", oadr_value=context)
        for context in settings.market_contexts
    ]
    created.oadr_service_specific_info = m.OadrServiceSpecificInfo(
        oadr_service=[m.OadrService(oadr_service_name="EiEvent", oadr_info=contexts)]
    )
    return created


def _route(
    core: Core, settings: VtnSettings, device: Device, request: m.OadrCreatePartyRegistration
) -> tuple[Literal["pull", "push", "xmpp"], str]:
    address = (request.oadr_transport_address or "").strip()
    if request.oadr_transport_name == "xmpp":
        if settings.xmpp is None:
            raise ApplicationError(Code.DEPLOYMENT, "XMPP is not set up here; use simpleHttp")
        if "/" not in address or bare(address) != bare(device.options.get("jid", "")):
            raise ApplicationError(
                Code.INVALID_ID, "oadrTransportAddress must be a full JID of this VEN's account"
            )
        return "xmpp", address
    if request.oadr_http_pull_model is not False:
        return "pull", ""
    if not address:
        raise ApplicationError(Code.COMPLIANCE, "a push VEN needs an oadrTransportAddress")
    if reason := targets.refusal(address, core.callback_targets):
        raise ApplicationError(Code.NOT_ALLOWED, reason)
    return "push", address


def register(
    tx: Transaction,
    core: Core,
    settings: VtnSettings,
    device: Device,
    request: m.OadrCreatePartyRegistration,
) -> Model:
    if request.oadr_profile_name != "2.0b":
        raise ApplicationError(
            Code.INVALID_DATA, "a 2.0a VEN does not register; the operator enrols it as 2.0a"
        )
    require_id(request.oadr_ven_name or "", "oadrVenName")
    transport, address = _route(core, settings, device, request)
    before = records.registration_of(tx, device)
    if not request.registration_id:
        records.forget(tx, device)
    elif before is None or before.cancelling or before.id != request.registration_id:
        raise ApplicationError(
            Code.INVALID_ID,
            f"the registrationID {request.registration_id!r} is not this VEN's; register afresh",
        )
    registration = Registration(
        id=request.registration_id or new_id("reg"),
        at=tx.now,
        transport=transport,
        address=address,
        name=request.oadr_ven_name or "",
        report_only=request.oadr_report_only,
        signs=request.oadr_xml_signature,
    )
    records.save_registration(tx, device, registration)
    records.unqueue(tx, device, "oadrRequestReregistration", None)
    statements.offer(tx, core, device)
    tx.publish(DeviceRegistered(device.name))
    return describe(settings, device, request, registration)


def end(tx: Transaction, device: Device, registration_id: str | None) -> None:
    registration = records.registration_of(tx, device)
    if registration is None or registration_id not in (None, registration.id):
        raise ApplicationError(
            Code.INVALID_ID, f"the registrationID {registration_id!r} is not this VEN's"
        )
    records.forget(tx, device)


def cancel(tx: Transaction, device: Device, registration: Registration) -> None:
    """It counts at once. What is kept is only the way to tell the VEN."""
    records.forget(tx, device)
    records.save_registration(tx, device, replace(registration, cancelling=True))
    notice = m.OadrCancelPartyRegistration(
        request_id=new_id("req"), registration_id=registration.id, ven_id=device.ven_id
    )
    records.queue(tx, device, notice)


def _check_options(core: Core, device: Device) -> None:
    require_identifier(device.options.get("jid", ""), f"the JID of {device.name}")
    if (url := device.options.get("push_url")) and (
        reason := targets.refusal(url, core.callback_targets)
    ):
        raise TielineError(f"{device.name}: `push_url`: {reason}")
    if device.options.get("signatures") == "required" and (
        device.edition == "2.0a" or "jid" in device.options
    ):
        raise TielineError(f"{device.name}: signatures cannot be required over 2.0a or XMPP")


def follow(
    tx: Transaction, core: Core, changes: Sequence[tuple[Device | None, Device | None]]
) -> None:
    """Keep what is configured rather than registered: JIDs, and 2.0a VENs."""
    for before, after in changes:
        if after is None:
            continue
        _check_options(core, after)
        if (jid := after.options.get("jid")) != (before.options.get("jid") if before else None):
            tx.execute(delete(jids).where(jids.c.device_id == after.id))
            if jid and tx.execute(select(jids).where(jids.c.jid == bare(jid))).first():
                raise TielineError(f"{after.name}: the JID {jid} belongs to another VEN")
            if jid:
                tx.upsert(jids, {"device_id": after.id, "jid": bare(jid)})
        if before and (before.edition == "2.0a") != (after.edition == "2.0a"):
            records.forget(tx, after)
        if after.edition == "2.0a":
            url = after.options.get("push_url", "")
            configured = Registration(
                id="", at=after.enrolled, transport="push" if url else "pull", address=url
            )
            records.save_registration(tx, after, configured)
