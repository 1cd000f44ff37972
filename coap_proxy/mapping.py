"""Statuses, media types and entity tags in each other's protocol (RFC 8075, RFC 7252 §10)."""

import hashlib
import re
from types import MappingProxyType

TEXT, LINK_FORMAT, JSON, SENML_JSON, SENML_CBOR = 0, 40, 50, 110, 112

_MEDIA_TYPES = MappingProxyType(
    {
        TEXT: "text/plain; charset=utf-8",
        LINK_FORMAT: "application/link-format",
        41: "application/xml",
        42: "application/octet-stream",
        47: "application/exi",
        JSON: "application/json",
        60: "application/cbor",
        SENML_JSON: "application/senml+json",
        111: "application/sensml+json",
        SENML_CBOR: "application/senml+cbor",
        113: "application/sensml+cbor",
        114: "application/senml-exi",
        115: "application/sensml-exi",
        310: "application/senml+xml",
        311: "application/sensml+xml",
    }
)
_SAME_IN_BOTH = frozenset({400, 403, 404, 406, 409, 412, 413, 415, 422, 429, *range(500, 505)})


def media_type(number: int) -> str:
    return _MEDIA_TYPES.get(number, f"application/coap-payload;cf={number}")


def content_format(header: str) -> int | None:
    """The Content-Format for a Content-Type, or None where CoAP has none."""
    name, *parameters = (part.strip().lower() for part in header.split(";"))
    charsets = {p.removeprefix("charset=").strip('"') for p in parameters if "charset=" in p}
    if charsets - {"utf-8", "us-ascii"}:
        return None
    return next((n for n, known in _MEDIA_TYPES.items() if known.split(";")[0] == name), None)


def accepted_format(header: str) -> int | None:
    """The Accept option for an Accept header: none if the client takes anything."""
    best, best_weight = None, 0.0
    for choice in header.split(","):
        match = re.search(r";\s*q=([01](?:\.\d*)?)", choice)
        weight = float(match[1]) if match else 1.0
        if choice.strip().startswith("*/*") and weight:
            return None
        if (number := content_format(choice)) is not None and weight > best_weight:
            best, best_weight = number, weight
    return best


def http_status(code: int, has_payload: bool) -> int:
    """The HTTP status for a CoAP code, given as its byte."""
    dotted = (code >> 5) * 100 + (code & 31)
    if dotted in (202, 204):
        return 200 if has_payload else 204
    if dotted in _SAME_IN_BOTH:
        return dotted
    special = {201: 201, 203: 304, 205: 200, 401: 403, 402: 500, 408: 502, 505: 502}
    return special.get(dotted, {4: 400, 5: 500}.get(code >> 5, 502))


def coap_code(method: str, status: int) -> int:
    """The byte of the CoAP code for an HTTP status."""
    if method == "DELETE" and (200 <= status < 300 or status in (404, 410)):
        dotted = 202
    elif 200 <= status < 300:
        dotted = 205 if method == "GET" else 201 if status == 201 else 204
    elif status in _SAME_IN_BOTH or status in (401, 405):
        dotted = status
    else:
        dotted = 404 if status == 410 else {4: 400, 5: 500}.get(status // 100, 502)
    return (dotted // 100) << 5 | dotted % 100


def http_etag(etag: bytes) -> str:
    return f'"{etag.hex()}"'


def coap_etags(header: str) -> list[bytes]:
    """The strong tags in a conditional header that can have come from a CoAP server."""
    return [bytes.fromhex(tag) for tag in re.findall(r'(?<!W/)"((?:[0-9a-f]{2}){1,8})"', header)]


def digest_etag(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=8).digest()
