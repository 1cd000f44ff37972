"""What a client can be told about itself and its server."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, get_args

from gridcore.errors import TielineError
from ieee2030_5.client.modes import check_modes
from ieee2030_5.dialects import PROFILES

FunctionSet = Literal["der", "load", "price", "message", "reservation", "bill"]
EVENT_SETS: frozenset[FunctionSet] = frozenset({"der", "load", "price", "message", "reservation"})


@dataclass(frozen=True, kw_only=True)
class ClientSettings:
    """How a client behaves. Times are in seconds. A wrong choice raises TielineError."""

    encoding: Literal["xml", "exi"] = "xml"
    edition: Literal["2018", "2023"] | None = None  # None: the one that the server answers in
    profile: str | None = None  # None: the CSIP-AUS version that the server uses, if any
    follow: frozenset[FunctionSet] = EVENT_SETS
    category: int | None = None  # deviceCategory bits; None acts on every event
    aggregator: bool = False
    register: bool = True  # POST an EndDevice if the server lists none for this device
    listen: tuple[str, int] | None = None  # subscribe, and take notifications on this address
    listen_url: str | None = None  # how the server reaches that listener, if by another name
    server_lfdi: bytes | None = None  # accept only this server, whatever its host name
    legacy_renegotiation: bool = False  # admit a server without RFC 5746, as some meters are
    trust_counts: bool = False  # do not read a list whose link says that it is empty
    other_program_status: Literal[7, 14] = 7  # for an event that another program's supersedes
    pen: int = 32473  # ends our mRIDs; this is RFC 5612's number for examples
    timeout: float = 30.0  # for each request, and each call to an uplink's follower
    connections: int = 8
    modes: Collection[str] | None = None  # its DER modes, and "load"; None: all
    confirm: bool = False  # say "started" only after `confirm`

    def __post_init__(self) -> None:
        if self.modes is not None:
            check_modes(self.modes)
            object.__setattr__(self, "modes", frozenset(self.modes))
        for name, given, choices in (
            ("encoding", [self.encoding], ("xml", "exi")),
            ("edition", [self.edition], ("2018", "2023", None)),
            ("profile", [self.profile], (*PROFILES, "csip", None)),
            ("follow", self.follow, get_args(FunctionSet)),
            ("other_program_status", [self.other_program_status], (7, 14)),
        ):
            if any(one not in choices for one in given):
                raise TielineError(f"{name} is {getattr(self, name)!r}; choose from {choices}")
