"""Reading a request's body within bounds of size and time."""

import asyncio
from typing import IO

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gridcore.errors import TielineError
from gridcore.http.plain import PlainRequest, Request
from gridcore.limits import ServerLimits

_BODY = web.RequestKey("body", bytes)  # what was read, for whoever records the exchange


class BodyError(TielineError):
    """The listener answers with `status` unless the protocol catches it first."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def body_read(request: Request) -> bytes:
    return request.body if isinstance(request, PlainRequest) else request.get(_BODY, b"")


async def read_body(request: Request, limits: ServerLimits) -> bytes:
    """The whole body, decompressed if it came so."""
    if isinstance(request, PlainRequest):
        return request.body
    most, content = limits.body_bytes, request.content
    await _admit(request, most)
    try:
        body = content.read_nowait()
        if not content.at_eof():
            chunks, size = [body], len(body)
            async with asyncio.timeout(limits.body_seconds):
                while size <= most and (chunk := await content.readany()):
                    chunks.append(chunk)
                    size += len(chunk)
            body = b"".join(chunks)
    except TimeoutError:
        raise BodyError(408, f"the body did not arrive within {limits.body_seconds:g} s") from None
    except (web.RequestPayloadError, HttpProcessingError) as error:
        raise _undecodable(error) from error
    if len(body) > most:
        raise _too_large(most)
    request[_BODY] = body
    return body


async def save_body(
    request: web.BaseRequest, file: IO[bytes], most: int, limits: ServerLimits
) -> None:
    """Copy an upload of at most `most` bytes to `file`, and go back to its start."""
    await _admit(request, most)
    size = 0
    try:
        while chunk := await asyncio.wait_for(request.content.readany(), limits.body_seconds):
            if (size := size + len(chunk)) > most:
                raise _too_large(most)
            await asyncio.to_thread(file.write, chunk)
        await asyncio.to_thread(file.seek, 0)
    except TimeoutError:
        raise BodyError(408, f"the upload stalled for {limits.body_seconds:g} s") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError) as error:
        raise _undecodable(error) from error
    except OSError as error:
        raise BodyError(507, f"the upload cannot be kept: {error.strerror}") from error


async def _admit(request: web.BaseRequest, most: int) -> None:
    if (request.content_length or 0) > most:
        raise _too_large(most)
    if request.headers.get("Expect", "").lower() == "100-continue":
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        request.writer.output_size = 0


def _undecodable(error: Exception) -> BodyError:
    return BodyError(400, f"the body cannot be decoded: {' '.join(str(error).split())}")


def _too_large(most: int) -> BodyError:
    return BodyError(413, f"the body is over the limit of {most} bytes; send it in smaller parts")
