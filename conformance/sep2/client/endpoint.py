"""Where one client meets the runner: a port, an identity folder, and all that it has asked."""

import contextlib
import json
import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path

from certs import Specimens, templates
from conformance import tls
from conformance.exchange import Exchange
from conformance.http import Answer, listening
from conformance.sep2.client.mock_server import ROOT, Resource
from conformance.suite import Run
from gridcore.errors import TielineError
from gridcore.files import PRIVATE, replace_file
from gridcore.identity import Identity, parse_pin, write_identity
from gridcore.pem import Credential, pem_of, read_certificate

_ROOT_FILE = "runner-root.pem"


async def _between_cases(exchange: Exchange) -> Answer:
    return 503, {"Retry-After": "1"}, b""


class Endpoint:
    """A folder that a former run wrote keeps its certificate, so a device is set up once."""

    def __init__(self, run: Run, folder: Path, port: int) -> None:
        self.folder, self.port, self.host = folder, port, run.options.host
        self.pin = parse_pin(run.setting("pin"))
        self.answer: Callable[[Exchange], Awaitable[Answer]] = _between_cases
        self.seen: list[Exchange] = []  # since the client was last started
        self.stored: dict[str, Resource] = {}
        self.hellos = 0  # handshakes begun
        self.origin = ""
        self.usual = False  # is it listening as most cases want it?
        if self.host in ("0.0.0.0", "::"):
            raise TielineError("Give --listen the address by which the client reaches this host.")
        kept = folder / _ROOT_FILE
        if not kept.exists() and (folder / "cert.pem").exists():
            raise TielineError(f"{folder} holds another identity. Name a new folder to write to.")
        self._root = Credential.load(kept) if kept.exists() else templates.sep2_root("1").sign(None)
        self.specimens = Specimens([self.host, "localhost"], self._root)
        self.credential = self.specimens.of_depth(3)
        self._roots = self.specimens.roots
        if given := run.setting("client_ca"):
            self._roots += pem_of(read_certificate(Path(given)))
        if not kept.exists():
            write_identity(folder, self.specimens.of_depth(3), self.specimens.roots, {})
            replace_file(kept, self._root.chain_pem + self._root.key_pem(), PRIVATE)
        self.identity = Identity.load(folder)
        self.lfdi = self.identity.lfdi.hex().upper()
        self._open = contextlib.AsyncExitStack()

    @property
    def url(self) -> str:
        return self.origin + ROOT

    async def listen(self, credential: Credential | None = None, suites: str | None = None) -> None:
        """Anew, so that the client must shake hands in full."""
        await self.close()
        context = tls.server_context(
            [credential or self.credential], self._roots, suites or tls.ANY_SUITE
        )
        context.sni_callback = self._greeted
        listener = listening(lambda exchange: self.answer(exchange), context, self.host, self.port)
        opened = await self._open.enter_async_context(listener)
        self._open.callback(opened.hang_up)
        self.port, self.origin, self.usual = opened.port, opened.url, not (credential or suites)
        details = {"name": self.folder.name, "url": self.url, "lfdi": self.lfdi, "pin": self.pin}
        details["sfdi"] = self.identity.sfdi
        replace_file(self.folder / "identity.json", json.dumps(details, indent=2).encode(), PRIVATE)

    def _greeted(self, *_: ssl.SSLSocket | ssl.SSLObject | ssl.SSLContext | str | None) -> None:
        self.hellos += 1

    def release(self) -> None:
        self.answer = _between_cases

    async def close(self) -> None:
        await self._open.aclose()
