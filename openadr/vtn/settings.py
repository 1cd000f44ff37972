"""The [openadr] table of the head-end's settings."""

from typing import Annotated

from msgspec import Meta, Struct

EDITIONS = ("2.0a", "2.0b")
BASE_PATH = "/OpenADR2/Simple/2.0b"


class VtnSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    vtn_id: str = "Tieline"  # some VENs refuse an ID with no capital letter
    market_contexts: Annotated[tuple[str, ...], Meta(min_length=1)] = (
        "http://tieline.example/default",
    )
    poll_rate: Annotated[int, Meta(gt=0)] = 10
