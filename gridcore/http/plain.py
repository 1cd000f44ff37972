"""The plainest HTTP/1.1, which is nearly all that devices send. No I/O.

A request is taken only if there is one way to read it. Any other is left to aiohttp.
"""

import re
import time
from collections.abc import Mapping
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any, NamedTuple, TypeAlias

from aiohttp import web
from multidict import CIMultiDict, CIMultiDictProxy

LONGEST_BODY = 64 * 1024

_LONGEST_HEAD = 4096
_REQUEST_LINE = re.compile(
    rb"(GET|POST|PUT|DELETE) (/[\w./-]*)(\?[\w=&.+-]+)? HTTP/1\.1\r\n", re.ASCII
).match
_HEADER = re.compile(r"([A-Za-z][A-Za-z0-9-]*): ([!-~](?:[ -~]*[!-~])?)").fullmatch
_LEFT_TO_AIOHTTP = (
    *("Content-Encoding", "Expect", "Proxy-Connection", "Sec-WebSocket-Key1"),
    *("Transfer-Encoding", "Upgrade"),
)
_METHODS = {name.encode(): name for name in ("GET", "POST", "PUT", "DELETE")}


class Head(NamedTuple):
    headers: CIMultiDictProxy[str]
    length: int
    closes: bool
    accept: str


class PlainRequest:
    """The parts of aiohttp's request that a protocol reads, and the whole body."""

    __slots__ = ("body", "head", "headers", "method", "path", "raw_path", "size", "transport")

    method: str
    path: str
    raw_path: str
    head: Head
    headers: CIMultiDictProxy[str]
    body: bytes
    size: int  # of the whole request; `body` is short until that much has arrived
    transport: Any

    def get_extra_info(self, name: str) -> Any:
        return self.transport.get_extra_info(name)

    @property
    def remote(self) -> str | None:
        return (self.get_extra_info("peername") or (None,))[0]


Request: TypeAlias = web.BaseRequest | PlainRequest


class Answer(NamedTuple):
    """A response that is whole in memory."""

    status: int
    body: bytes = b""
    content_type: str | None = None
    headers: Mapping[str, str] | None = None
    closes: bool = False

    def for_aiohttp(self) -> web.Response:
        response = web.Response(status=self.status, body=self.body or None, headers=self.headers)
        if self.content_type:
            response.headers["Content-Type"] = self.content_type
        if self.closes:
            response.force_close()
        return response


def text_answer(
    status: int, text: str, retry_after: int | None = None, *, closes: bool = False
) -> Answer:
    headers = {"X-Content-Type-Options": "nosniff"}
    if retry_after is not None:
        headers["Retry-After"] = str(retry_after)
    body = f"{text}\n".encode(errors="replace")
    return Answer(status, body, "text/plain; charset=utf-8", headers, closes)


@lru_cache(1024)  # a fleet has few kinds of client, and each sends the same lines every time
def _head(lines: bytes) -> Head | None:
    headers = CIMultiDict[str]()
    for line in lines.decode("latin-1").split("\r\n"):
        if not (found := _HEADER(line)) or found[1] in headers:
            return None
        headers[found[1]] = found[2]
    length, connection = headers.get("Content-Length", "0"), headers.get("Connection", "").lower()
    if (
        "Host" not in headers
        or len(headers) > 40
        or not (length.isdigit() and len(length) < 7)
        or connection not in ("", "keep-alive", "close")
        or any(name in headers for name in _LEFT_TO_AIOHTTP)
    ):
        return None
    accept = headers.get("Accept", "")
    return Head(CIMultiDictProxy(headers), int(length), connection == "close", accept)


def parse(data: bytes) -> PlainRequest | None:
    """The request that `data` begins with, if its head is whole and plain."""
    line = _REQUEST_LINE(data)
    if line is None or (end := data.find(b"\r\n\r\n", line.end(), _LONGEST_HEAD)) < 0:
        return None
    if (head := _head(data[line.end() : end])) is None:
        return None
    request = PlainRequest()
    method, path, query = line.groups()
    request.method, request.head, request.headers = _METHODS[method], head, head.headers
    request.raw_path = request.path = path.decode()
    if query:
        request.raw_path += query.decode()
    request.size = end + 4 + head.length
    request.body = data[end + 4 : request.size]
    return request


@lru_cache(2)
def _date(second: int) -> bytes:
    return f"Date: {formatdate(second, usegmt=True)}\r\n".encode()


@lru_cache(256)
def _opening(status: int, content_type: str | None) -> bytes:
    kind = f"Content-Type: {content_type}\r\n" if content_type else ""
    return f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n{kind}".encode()


def serialize(answer: Answer, closes: bool) -> bytes:
    """Raises ValueError for a header that holds a control character."""
    status, body, content_type, headers, _ = answer
    lines = b"" if headers and "Date" in headers else _date(int(time.time()))
    if headers:
        for name, value in headers.items():
            if not value.isprintable():
                raise ValueError(f"the header {name} holds a control character")
            lines += f"{name}: {value}\r\n".encode()
    if closes:
        lines += b"Connection: close\r\n"
    if status == 204:
        return b"%b%b\r\n" % (_opening(status, content_type), lines)
    opening = _opening(status, content_type)
    return b"%b%bContent-Length: %d\r\n\r\n%b" % (opening, lines, len(body), body)
