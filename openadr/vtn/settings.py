"""The [openadr] table of the head-end's settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

PROTOCOL = "openadr"
EDITIONS = ("2.0a", "2.0b")
OPTIONS: dict[str, tuple[str, ...]] = {  # of one VEN, each with its choices if it has some
    "signatures": ("optional", "required"),
    "reports": ("automatic", "manual"),
    "xml": ("strict", "lenient"),
    "limits": ("unknown", "understood"),  # only one that understands them gets envelopes
    "jid": (),
    "push_url": (),
}
BASE_PATH = "/OpenADR2/Simple/2.0b"

Seconds = Annotated[int, Meta(gt=0)]


class XmppSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [openadr.xmpp] table: the VTN joins an XMPP server as the component `domain`."""

    domain: str
    secret: str
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(gt=0, le=65535)] = 5347


class VtnSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    vtn_id: str = "Tieline"  # some VENs refuse an ID with no capital letter
    market_contexts: Annotated[tuple[str, ...], Meta(min_length=1)] = (
        "http://tieline.example/default",
    )
    poll_rate: Seconds = 10
    sampling: Seconds = 60  # asked of telemetry, as near as the VEN offers
    reports: Literal["automatic", "manual"] = "automatic"  # a VEN's option of this name overrides
    signatures: Literal["optional", "required"] = "optional"  # and so does this one
    signature_window: Seconds = 300
    resend_after: Seconds = 60  # how long an answer is awaited
    attempts: Annotated[int, Meta(gt=0)] = 5
    push_timeout: Annotated[int, Meta(ge=5)] = 10
    xmpp: XmppSettings | None = None
