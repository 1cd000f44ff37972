"""The [sep2] table of the head-end's settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

PROTOCOL = "sep2"
EDITIONS = ("2018", "2023")
PROFILES = ("base", "csip", "csip-aus", "csip-aus-1.3", "csip-aus-storage")
OPTIONS: dict[str, tuple[str, ...]] = {"target_reduction": ("level", "amount")}  # of one device

Rate = Annotated[int, Meta(gt=0, lt=2**32)]
Seconds = Annotated[int, Meta(ge=0, lt=2**32)]


class Sep2Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pen: Annotated[int, Meta(ge=0, lt=2**32)] = 32473  # RFC 5612's number for examples
    edition: Literal["2018", "2023"] = "2018"
    profile: Literal["base", "csip", "csip-aus", "csip-aus-1.3", "csip-aus-storage"] = "csip"
    poll_rate: Rate = 60  # seconds between polls for controls
    post_rate: Rate = 300
    strict: bool = False
    # Who may POST an EndDevice. "open" admits any certificate under a trusted root.
    in_band: Literal["off", "aggregators", "open"] = "aggregators"
    standing_programs: bool = True  # list a device's dispatch programs even while they are empty
    time_quality: Annotated[int, Meta(ge=3, le=7)] = 4
    locale: Annotated[str, Meta(pattern="^[A-Za-z0-9-]{2,42}$")] = "en-US"
    http_port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    http_redirect: bool = False  # plain HTTP answers 301 to TLS, in place of the public resources
    advertise: str | None = None  # the address of an interface on which to answer DNS-SD
    device_credit: bool = False  # devices may post CreditRegisters, whose tokens nobody verifies
    reading_seconds: Rate = 2 * 86_400  # how long mirrored sets can be read back as ReadingSets
    notification_spacing: Seconds = 0  # the least time between two for one subscription
    notification_patience: Rate = 36 * 3600  # a subscription that fails this long is dropped
    subscription_seconds: Seconds = 0  # one that is not renewed is dropped; 0 is never
