"""Bounds on what one client can ask of a server."""

from typing import Annotated

from msgspec import Meta, Struct

Count = Annotated[int, Meta(gt=0, le=2**40)]
Seconds = Annotated[float, Meta(gt=0, le=2**31)]


class ServerLimits(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [limits] table."""

    body_bytes: Count = 4 * 1024 * 1024  # also after decompression
    xml_depth: Count = 64
    list_page: Count = 1000
    header_seconds: Seconds = 30
    body_seconds: Seconds = 30
    idle_seconds: Seconds = 1000  # longer than the default IEEE 2030.5 poll rate
    connections: Count = 20_000
    requests_per_second: Annotated[float, Meta(ge=0)] = 1000  # for each client; 0 is no limit
    objects_per_device: Count = 1000  # in each list that a device may add to
    cache_bytes: Count = 128 * 1024 * 1024
    handler_seconds: Seconds = 300
