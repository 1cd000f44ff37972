"""The data folder: what first use creates in it, and what it remembers."""

import contextlib
import json
import secrets
import socket
import sqlite3
import textwrap
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import URL

from certs import Authority
from gridcore.errors import TielineError
from gridcore.files import PRIVATE, create_file, locked, replace_file
from gridcore.pem import Credential
from gridcore.tls import SEP2, Profile
from tieline.config import FILE_NAME, CertificateFiles, Config, Settings
from tieline.config.formats import FORMAT_FILE, folder_format, mark_current
from tieline.config.protocols import PROTOCOLS

_REMEMBERED = "last-start.json"
DATABASE_FILE = "tieline.db"
TRANSIENT = (_REMEMBERED, ".lock", ".log", "-wal", "-shm", "-journal")  # not part of a backup
_ANY_ADDRESS = ("0.0.0.0", "::")


def sqlite_url(path: Path) -> URL:
    return URL.create("sqlite", database=str(path.resolve()))


class DataFolder:
    """The files of one head-end."""

    def __init__(self, config: Config) -> None:
        self.path = config.folder
        self.settings = config.settings
        self.token_file = self.path / "operator-token"

    def require(self) -> None:
        if not (self.path / FILE_NAME).exists() and not (self.path / _REMEMBERED).exists():
            raise TielineError(
                f"{self.path} holds no head-end. Start one with `tieline serve`, or name its "
                "folder with --dir or TIELINE_DIR."
            )

    def check_whole(self) -> None:
        """Making a lost part anew would strand every enrolled client, or forget it."""
        needed = ["pki", *([] if self.named_database() else [DATABASE_FILE])]
        lost = [name for name in needed if not (self.path / name).exists()]
        if lost and folder_format(self.path):
            raise TielineError(
                f"{self.path} has been used, but its {' and '.join(lost)} is gone. Put it back, or "
                "use `tieline restore`"
                + (", or name its PostgreSQL with `serve --database`" * (DATABASE_FILE in lost))
                + f". To start anew without it, delete {self.path / FORMAT_FILE}."
            )

    def complete(self) -> None:
        """Add whatever is missing."""
        _ = self.authority
        if not self.token_file.exists():
            create_file(self.token_file, secrets.token_hex(24).encode() + b"\n", PRIVATE)
        if not (self.path / FILE_NAME).exists():
            create_file(self.path / FILE_NAME, _commented_defaults().encode())
        mark_current(self.path)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep a second server off this folder. The system frees the lock if we are killed."""
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(locked(self.path / "serve.lock"))
            except sqlite3.OperationalError as error:
                raise TielineError(
                    f"another server is running on {self.path}; stop it, or use another --dir"
                ) from error
            yield

    @cached_property
    def authority(self) -> Authority:
        return Authority.open(self.path / "pki", pen=self.settings.sep2.pen)

    def last_start(self) -> dict[str, str | None]:
        """The `database` and each `NAME_url` of the last `serve`, which other commands go by."""
        path = self.path / _REMEMBERED
        try:
            return msgspec.json.decode(path.read_bytes(), type=dict[str, str | None])
        except FileNotFoundError:
            return {}
        except msgspec.DecodeError as error:
            raise TielineError(f"{path} is damaged ({error}); delete it and start again") from error

    def remember(self, start: Mapping[str, str | None]) -> None:
        replace_file(self.path / _REMEMBERED, msgspec.json.encode(start), PRIVATE)

    def named_database(self) -> str | None:
        return self.settings.server.database or self.last_start().get("database")

    def database(self) -> str | URL:
        return self.named_database() or sqlite_url(self.path / DATABASE_FILE)

    def names(self) -> list[str]:
        """The names in the server's certificates. Devices are sent to the first."""
        server = self.settings.server
        bound = socket.gethostname() if server.host in _ANY_ADDRESS else server.host
        return [*(server.names or [bound]), "localhost", "127.0.0.1", "::1"]

    def url(self, scheme: str, port: int, name: str | None = None) -> str:
        name = name or self.names()[0]
        return f"{scheme}://{f'[{name}]' if ':' in name else name}:{port}"

    def entry_point(self, protocol: str) -> str:
        """Where a client of this protocol begins."""
        plugin, port = PROTOCOLS[protocol], self.settings.port_of(protocol)
        base = self.settings.url_of(protocol) or self.last_start().get(f"{protocol}_url")
        if not base and port is None:
            raise TielineError(f"{plugin.title} is switched off; give [{protocol}] a port")
        return (base or self.url("https", port or 0)).rstrip("/") + plugin.entry_path

    def credentials(self, profile: Profile) -> list[Credential]:
        return [self.sep2_credential()] if profile is SEP2 else self.openadr_credentials()

    def sep2_credential(self) -> Credential:
        own = self.settings.tls.sep2
        return self._load(own) if own else self.authority.sep2_server(self.names())

    def openadr_credentials(self) -> list[Credential]:
        own = self.settings.tls.openadr
        return [self._load(files) for files in own] or self.authority.openadr_server(self.names())

    def console_credential(self) -> Credential:
        own = self.settings.tls.console
        return self._load(own) if own else self.openadr_credentials()[0]

    def certificate_files(self) -> list[Path]:
        """Those whose change a running server follows."""
        tls, pki = self.settings.tls, self.path / "pki"
        own = [files for files in (tls.sep2, *tls.openadr, tls.console) if files]
        named = [self.path / path for files in own for path in (files.cert, files.key) if path]
        kept = ("server/*.pem", "trusted/*", "intermediates/*.pem")
        return [*named, *(path for pattern in kept for path in pki.glob(pattern))]

    def _load(self, files: CertificateFiles) -> Credential:
        return Credential.load(self.path / files.cert, self.path / (files.key or files.cert))


def _commented_defaults() -> str:
    head = (
        "Tieline's settings, each shown with its default. Remove the # to change one, then "
        "restart the server. docs/configuration.md explains them all."
    )
    lines = textwrap.wrap(head, 88, initial_indent="# ", subsequent_indent="# ")
    tables: dict[str, Any] = msgspec.to_builtins(Settings())
    for name, table in tables.items():
        plain = {
            k: v
            for k, v in (table or {}).items()
            if not isinstance(v, dict | None) and name != "market"
        }
        if plain:
            lines += ["", f"[{name}]", *(f"# {k} = {json.dumps(v)}" for k, v in plain.items())]
    return "\n".join(lines) + "\n"
