"""Answering with a file that is made while it is sent."""

import logging
from collections.abc import AsyncIterator, Mapping

from aiohttp import web

from gridcore.errors import TielineError
from tieline.api.routing import Call
from tieline.services.exports import Format

log = logging.getLogger(__name__)

PARQUET = "application/vnd.apache.parquet"


async def download(
    call: Call,
    pieces: AsyncIterator[bytes],
    name: str,
    form: Format,
    headers: Mapping[str, str] | None = None,
) -> web.StreamResponse:
    request = call.request
    first = await anext(pieces)  # while a refusal can still be sent
    response = web.StreamResponse(
        headers={
            "Content-Type": "text/csv; charset=utf-8" if form == "csv" else PARQUET,
            "Content-Disposition": f'attachment; filename="{name}.{form}"',
            "Cache-Control": "no-store",
            **(headers or {}),
        }
    )
    await response.prepare(request)
    if request.method == "HEAD":
        return response
    try:
        await response.write(first)
        async for piece in pieces:
            if request.transport is None or not call.services.ready:
                raise ConnectionAbortedError("the client has gone, or the server is stopping")
            await response.write(piece)
    except (TielineError, ConnectionError) as error:
        log.warning("an export of %s was cut short: %s", name, error)
        if request.transport is not None:
            request.transport.abort()  # which shows the client that its file is not whole
    return response
