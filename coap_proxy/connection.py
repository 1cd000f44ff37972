"""Requests to one CoAP server: one at a time, under a deadline, bounded in size."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from typing import Any

from aiocoap import Code, Context, Message, Type, error, oscore
from aiocoap.message import UndecidedRemote

from coap_proxy.errors import BadAnswer, Forbidden, NoAnswer, Unreachable
from coap_proxy.security import close_context, open_context
from coap_proxy.settings import DEFAULT_MAX_BODY, TargetSettings
from coap_proxy.uri import authority, is_group_address, literal_address, parse_uri

_LARGEST_BLOCK = 6  # as an exponent: 2 ** (6 + 4) bytes
_QUIET_SECONDS = 15


def max_age(response: Message) -> int:
    return 60 if response.opt.max_age is None else int(response.opt.max_age)


class Connection:
    """The way to one target. It has its own socket, so a silent target delays no other.

    Block-wise transfer is done here, as aiocoap's own puts no bound on a response.
    """

    def __init__(self, target: TargetSettings, max_body: int = DEFAULT_MAX_BODY) -> None:
        self.target = target
        self.origin = parse_uri(target.uri)
        self.writes = 0  # lets a cache see that what it holds may be out of date
        self._max_body = max_body
        self._security = open_context(target.oscore) if target.oscore else None
        self._context: Context | None = None
        self._turn = asyncio.Lock()
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        await self._drop_socket()
        close_context(self._security)

    async def request(self, message: Message) -> Message:
        async with self._deadline(), self._turn:
            try:
                self._context = self._context or await _new_context()
                remote = await self._resolve()
                response = await self._upload(self._context, remote, message)
                return await self._download(self._context, remote, message, response)
            except asyncio.CancelledError:
                # Else aiocoap would retransmit, and deliver a command that was reported failed.
                await self._drop_socket()
                raise
            finally:
                self.writes += message.code != Code.GET

    async def observe(self, message: Message) -> AsyncGenerator[Message, None]:
        """The resource now and at each change; only once if it cannot be observed.

        After a silence longer than Max-Age it registers again, which finds out a server that
        has restarted or gone.
        """
        while True:
            context, registered = await _new_context(), None
            try:
                async with self._deadline(), self._turn:
                    remote = await self._resolve()
                    first, request, reveal = await self._send(
                        context, remote, message.copy(observe=0)
                    )
                    if request.response.result().opt.observe is not None:
                        registered = request.response.result()
                    notifications = aiter(request.observation)
                    response = await self._download(context, remote, message, first)
                yield response
                if registered is None:
                    return
                while response.code.is_successful():
                    try:
                        async with asyncio.timeout(max(max_age(response), _QUIET_SECONDS) + 2):
                            notification = await anext(notifications)
                    except (TimeoutError, error.NetworkError):
                        break
                    except StopAsyncIteration:
                        return
                    async with self._deadline(), self._turn:
                        first = reveal(notification)
                        response = await self._download(context, remote, message, first)
                    yield response
                else:
                    return
            finally:
                if registered is not None:
                    self._deregister(context, message, registered)
                await context.shutdown()

    def _deregister(self, context: Context, message: Message, registered: Message) -> None:
        """Free the server's place for this observer (RFC 7641 §3.6), which aiocoap does not."""
        farewell = message.copy(observe=1, remote=registered.remote)
        if self._security is not None:
            if self._closed:  # there is no sequence number to use
                return
            farewell, _ = self._security.protect(farewell)
        farewell.remote, farewell.token = registered.remote, registered.token
        farewell.mtype = Type.NON
        context.request_interfaces[0].token_interface.send_message(farewell, lambda: None)

    async def _drop_socket(self) -> None:
        context, self._context = self._context, None
        if context is not None:
            await context.shutdown()

    @contextlib.asynccontextmanager
    async def _deadline(self) -> AsyncIterator[None]:
        who = f"{self.target.name} ({self.target.uri})"
        if self._closed:
            raise Unreachable(f"the connection to {who} is closed")
        try:
            async with asyncio.timeout(self.target.timeout):
                yield
        except (TimeoutError, error.TimeoutError):
            raise NoAnswer(f"{who} did not answer within {self.target.timeout:g} s") from None
        except (OSError, error.NetworkError, error.LibraryShutdown) as cause:
            raise Unreachable(f"{who} cannot be reached; check that it is running") from cause
        except (oscore.NotAProtectedMessage, oscore.ProtectionInvalid) as cause:
            raise BadAnswer(f"{who} gave no authentic answer; check its OSCORE keys") from cause
        except error.Error as cause:
            raise BadAnswer(f"{who} broke the CoAP protocol: {cause}") from cause

    async def _resolve(self) -> UndecidedRemote:
        host, port = self.origin.host, self.origin.port
        if literal_address(host) is None:
            found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_DGRAM)
            host = str(min(found, key=lambda each: each[0] != socket.AF_INET)[4][0])
        if is_group_address(host):
            raise Forbidden(f"{self.origin.host} resolves to {host}, which is not one host")
        return UndecidedRemote("coap", authority(host, port))

    async def _send(
        self, context: Context, remote: UndecidedRemote, message: Message, retry: bool = True
    ) -> tuple[Message, Any, Callable[[Message], Message]]:
        """One exchange: the response, aiocoap's request, and how to read its notifications."""
        wire = message.copy(remote=remote)
        if literal_address(self.origin.host) is None:
            wire.opt.uri_host = self.origin.host
        security, request_id = self._security, None
        if security is not None:
            wire, request_id = security.protect(wire)
            wire.remote = remote

        def reveal(response: Message) -> Message:
            return security.unprotect(response, request_id)[0] if security else response

        request = context.request(wire, handle_blockwise=False)
        response = reveal(await request.response)
        if retry and response.code == Code.UNAUTHORIZED and response.opt.echo:
            # The server wants proof of freshness, as it does after a crash (RFC 9175).
            return await self._send(context, remote, message.copy(echo=response.opt.echo), False)
        return response, request, reveal

    async def _upload(self, context: Context, remote: UndecidedRemote, message: Message) -> Message:
        body, exponent, offset = message.payload, _LARGEST_BLOCK, 0
        if len(body) <= 16 << exponent:
            response, _, _ = await self._send(context, remote, message)
            if response.code != Code.REQUEST_ENTITY_TOO_LARGE or len(body) <= 16:
                return response
            hint = response.opt.block1
            exponent = min(hint.size_exponent if hint else 2, _LARGEST_BLOCK)
        while True:
            size = 16 << exponent
            more = offset + size < len(body)
            block = message.copy(
                payload=body[offset : offset + size],
                block1=(offset // size, more, exponent),
                size1=None if offset else len(body),
            )
            response, _, _ = await self._send(context, remote, block)
            hint = response.opt.block1
            wanted = min(exponent, hint.size_exponent) if hint else exponent
            if response.code == Code.REQUEST_ENTITY_TOO_LARGE and wanted < exponent:
                offset = 0
            elif not more or not response.code.is_successful():
                return response
            elif hint is None:
                raise BadAnswer(f"{self.target.name} took one block for the whole body")
            else:
                offset += size
            exponent = wanted

    async def _download(
        self, context: Context, remote: UndecidedRemote, message: Message, first: Message
    ) -> Message:
        body, part = bytearray(), first
        while True:
            block = part.opt.block2
            start = block.start if block else 0
            if start != len(body) or (block and block.more and len(part.payload) != block.size):
                raise BadAnswer(f"{self.target.name} sent a block out of sequence")
            body += part.payload
            if len(body) > self._max_body:
                raise BadAnswer(f"{self.target.name} sent over {self._max_body} bytes (max_body)")
            if not (block and block.more):
                first.payload, first.opt.block2 = bytes(body), None
                return first
            following = (block.block_number + 1, False, block.size_exponent)
            part, _, _ = await self._send(
                context, remote, message.copy(payload=b"", block2=following, etags=())
            )
            if part.code != first.code or part.opt.etag not in (None, first.opt.etag):
                raise BadAnswer(f"{self.target.name} changed the resource in mid-transfer; retry")


async def _new_context() -> Context:
    return await Context.create_client_context(transports=["udp6"])
