"""What a VEN says when it registers, and what it makes of the answer."""

from datetime import timedelta

from msgspec import Struct

from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.terms import new_id
from openadr.ven.connection import Connection
from openadr.ven.settings import VenSettings

DEFAULT_POLL = 10.0


class Registration(Struct, frozen=True):
    """What the VTN said at registration. `poll` is the period that it asks for, in seconds."""

    id: str
    ven_id: str
    vtn_id: str
    poll: float
    market_context: str | None = None  # the VTN's default, if it says


def registration_request(
    name: str,
    ven_id: str,
    before: Registration | None,
    settings: VenSettings,
    connection: Connection,
) -> m.OadrCreatePartyRegistration:
    address = connection.address
    return m.OadrCreatePartyRegistration(
        request_id=new_id("req"),
        registration_id=before.id if before else None,
        ven_id=ven_id or None,
        oadr_profile_name="2.0b",
        oadr_transport_name="xmpp" if connection.by_xmpp else "simpleHttp",
        oadr_transport_address=address or None,
        oadr_report_only=settings.report_only,
        oadr_xml_signature=settings.sign,
        oadr_ven_name=name,
        oadr_http_pull_model=None if connection.by_xmpp else not address,
    )


def registration_of(
    granted: m.OadrCreatedPartyRegistration | None, settings: VenSettings
) -> Registration:
    """Raises ApplicationError if the answer registers nothing, or is another VTN's."""
    if granted is None or not (granted.registration_id and granted.ven_id):
        raise ApplicationError(
            Code.NOT_REGISTERED, "not registered: the VTN gave no registrationID or venID"
        )
    if settings.vtn_id not in (None, granted.vtn_id):
        raise ApplicationError(
            Code.INVALID_ID, f"the vtnID is {granted.vtn_id!r}, not {settings.vtn_id!r}"
        )
    services = granted.oadr_service_specific_info
    facts = [i for each in (services.oadr_service if services else ()) for i in each.oadr_info]
    context = next((i.oadr_value for i in facts if i.oadr_key == "marketContext"), None)
    poll = (granted.oadr_requested_oadr_poll_freq or timedelta(0)).total_seconds()
    return Registration(
        granted.registration_id,
        granted.ven_id,
        granted.vtn_id,
        max(poll, 0) or DEFAULT_POLL,
        context,
    )
