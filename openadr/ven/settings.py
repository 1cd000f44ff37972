"""How a VEN connects, and which events it takes as its own."""

from dataclasses import dataclass, field

from openadr.terms import Target


@dataclass(frozen=True, kw_only=True)
class VenSettings:
    """Times are in seconds."""

    poll: float | None = None  # by default, what the VTN asks for
    jitter: float = 0.0  # each poll comes up to this much later
    timeout: float = 10.0
    callback_timeout: float = 10.0  # an async function of the application's is cancelled after it
    vtn_time: bool = True  # run the events on the time that the VTN's HTTP answers give
    compress: bool = True
    rejoin_after: float = 300.0  # when the VTN has cancelled the registration

    listen: tuple[str, int] | None = None  # host and port, to be pushed to instead of polling
    listen_url: str | None = None  # as the VTN reaches that port, if not by its address
    jid: str | None = None  # for XMPP; the URL is then xmpp://HOST:PORT/VTN-DOMAIN
    ping: float = 60.0

    sign: bool = False  # and require the VTN to
    signature_window: float = 300.0
    vtn_fingerprint: str | None = None  # in place of checking the VTN's host name
    vtn_id: str | None = None

    report_only: bool = False
    market_contexts: tuple[str, ...] = ()  # none: any
    # Its groups, resources and so on. None takes every event that does not name only other VENs.
    member_of: Target | None = None
    signals: frozenset[str] = field(default_factory=frozenset)  # names; none: any
    currency: str | None = None  # the ISO 4217 code in which prices must be; None: any
