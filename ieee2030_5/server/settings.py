"""The [sep2] table of the head-end's settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

EDITIONS = ("2018", "2023")
PROFILES = ("base", "csip", "csip-aus", "csip-aus-1.3")

Rate = Annotated[int, Meta(gt=0, lt=2**32)]


class Sep2Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pen: Annotated[int, Meta(ge=0, lt=2**32)] = 32473  # RFC 5612's number for examples
    edition: Literal["2018", "2023"] = "2018"
    profile: Literal["base", "csip", "csip-aus", "csip-aus-1.3"] = "csip"
    poll_rate: Rate = 60  # seconds between polls for controls
    post_rate: Rate = 300
    strict: bool = False
