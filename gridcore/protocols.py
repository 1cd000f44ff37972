"""What a protocol gives a head-end, which knows no more of it than this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from gridcore.core import Core
from gridcore.http import Application, Site
from gridcore.tls import Profile
from gridcore.vocabulary import Kind


class ProtocolServer(Protocol):
    """Made on a Core, to whose `adapters` it adds its own. Until `start` it only uses the store.

    It may also have `plain`, a PlainApplication, which serves most requests more cheaply.
    """

    @property
    def operator(self) -> Any:
        """What an operator can do in this protocol alone."""

    @property
    def handle(self) -> Application: ...

    async def start(self, site: Site) -> None: ...

    def renew(self, site: Site) -> None:
        """Go by other certificates, and other roots, from now on."""

    async def close(self) -> None: ...


@dataclass(frozen=True, kw_only=True)
class ProtocolPlugin:
    name: str  # of its table in tieline.toml, and each of its devices' `protocol`
    title: str
    # That table. Unless [server] has `NAME_port`, its `port` switches it on, and it may have `url`.
    settings: type
    server: Callable[[Core, Any], ProtocolServer]
    tls: Profile  # which also chooses the hierarchy that its certificates come from
    entry_path: str

    # Its clients. One is enrolled under the first protocol that has its kind and its edition.
    kinds: tuple[Kind, ...]
    identified_by: Literal["lfdi", "fingerprint"]
    editions: tuple[str, ...]
    profiles: tuple[str, ...] = ()
    details: tuple[str, ...] = ()  # which of `pin`, `aggregator` and `ven_id` they may have
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each with its choices
