"""The content of a File: stored in pieces, and sent whole or by range."""

import re
from collections.abc import Callable
from functools import partial

from aiohttp import hdrs, web
from sqlalchemy import delete, insert, select

from gridcore.store import Snapshot, Store, Transaction
from ieee2030_5.server.errors import RequestError, not_found
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.tables import file_pieces
from ieee2030_5.server.view import View

CONTENT = "FileContent"

_PIECE = 256 * 1024
_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")


def store_content(tx: Transaction, href: str, content: bytes) -> None:
    tx.execute(delete(file_pieces).where(file_pieces.c.href == href))
    for number, start in enumerate(range(0, len(content), _PIECE)):
        piece = {"href": href, "number": number, "data": content[start : start + _PIECE]}
        tx.execute(insert(file_pieces), piece)


def _piece(href: str, number: int, db: Snapshot) -> bytes | None:
    this = (file_pieces.c.href == href) & (file_pieces.c.number == number)
    return db.execute(select(file_pieces.c.data).where(this)).scalar()


def _span(header: str, size: int) -> tuple[int, int] | None:
    """The bytes asked for, the end left out. A range that we do not understand is ignored."""
    found = _RANGE.fullmatch(header.strip())
    if not found or not any(found.groups()):
        return None
    first, last = found.groups()
    if first and last and int(last) < int(first):
        return None
    start = int(first) if first else max(0, size - int(last))
    if start >= size:
        raise RequestError(
            f"the file has {size} bytes", 416, headers={"Content-Range": f"bytes */{size}"}
        )
    return start, min(int(last) + 1, size) if first and last else size


async def serve(
    request: web.BaseRequest, store: Store, path: ResolvedPath, view: Callable[[Snapshot], View]
) -> web.StreamResponse:
    file = await store.read(lambda db: view(db).find(path.above))
    if file is None:
        raise not_found()
    span = _span(request.headers.get(hdrs.RANGE, ""), file.size)
    start, end = span or (0, file.size)
    headers = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
    if span:
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{file.size}"
    response = web.StreamResponse(status=206 if span else 200, headers=headers)
    response.content_length = end - start
    await response.prepare(request)
    while request.method == "GET" and start < end:
        number, offset = divmod(start, _PIECE)
        piece = await store.read(partial(_piece, file.href, number))
        if not piece or offset >= len(piece):  # removed meanwhile; the short body tells the client
            response.force_close()
            break
        part = piece[offset : offset + end - start]
        try:
            await response.write(part)
        except ConnectionError:
            break
        start += len(part)
    return response
