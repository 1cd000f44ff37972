"""Answering a client's requests from a MockServer."""

import hashlib
from email.utils import formatdate
from typing import Any
from urllib.parse import parse_qs, urlsplit

from lxml import etree

from conformance.exchange import Exchange
from conformance.http import Answer
from conformance.sep2.client.mock_server import (
    DEVICES,
    MIRRORS,
    REPLY_TO,
    REPORTS,
    MockServer,
    Resource,
)
from conformance.sep2.documents import (
    AUS,
    EXI,
    NS,
    STORAGE,
    XML,
    XSI_TYPE,
    Fields,
    Node,
    link,
    node_of,
    write,
)
from conformance.sep2.exi import media_type, to_exi

_KEPT = (*REPORTS, "DeviceInformation", "ConnectionPoint")
_KEYS = ("mRID", "subscribedResource", "logEventID", "lFDI", "ifIndex", "EUI64")


def server_name(edition: str) -> str:
    return f"conformance (IEEE 2030.5-{edition})"


def in_dialect(mock: MockServer, xml: bytes, *, exi: bool) -> tuple[str, bytes]:
    """A document of ours in the mock server's edition and profile, with its media type."""
    if mock.edition == "2023":
        xml = xml.replace(b" ", b' schemaVer="2.2" ', 1)
    if mock.profile != "csip" and b"xmlns:csipaus" not in xml:  # by which clients detect it
        xml = xml.replace(b" ", f' xmlns:csipaus="{AUS}" '.encode(), 1)
    if mock.profile == "csip-aus-storage":
        xml = xml.replace(f'"{AUS}"'.encode(), f'"{STORAGE}"'.encode())
    return (media_type(mock.edition), to_exi(xml)) if exi else (XML, xml)


def negotiated(mock: MockServer, exchange: Exchange, given: Answer) -> Answer:
    """An answer that was written in plain XML, in the encoding that the client accepts."""
    status, headers, body = given
    headers = {**headers, "Server": server_name(mock.edition)}
    if not headers.get("Content-Type", "").startswith(XML):
        return status, headers, body
    accepted = (exchange.request.header("Accept") or "").lower()
    exi = EXI in accepted and (mock.encoding == "exi" or XML not in accepted)
    if mock.encoding not in (None, "exi" if exi else "xml"):
        return 406, {}, b""
    media, body = in_dialect(mock, body, exi=exi)
    return status, headers | ({"Content-Type": media} if exi else {}), body


def answer(mock: MockServer, exchange: Exchange) -> Answer:
    status, headers, body = _route(mock, exchange)
    return status, {"Date": formatdate(mock.now(), usegmt=True), **headers}, body


def _route(mock: MockServer, exchange: Exchange) -> Answer:
    method, path, node = exchange.method, exchange.path, node_of(exchange)
    found = mock.resources().get(path)
    if method in ("GET", "HEAD"):
        if found is None:
            return 404, {}, b""
        query = parse_qs(urlsplit(exchange.target).query)
        start, most = (_number(query, key, usual) for key, usual in (("s", 0), ("l", 1)))
        body = found.body or write(found.name, _paged(found, start, min(most, mock.page)))
        return 200, {"Content-Type": XML}, body
    if method == "DELETE" and (gone := [one for one in mock.managed if one.href == path]):
        mock.managed.remove(gone[0])
        return 204, {}, b""
    if method == "DELETE":
        return (204 if mock.stored.pop(path, None) else 404), {}, b""
    if node is None:
        return 400, {}, b""
    name = path.rpartition("/")[2]
    if method == "PUT" and (name in (*_KEPT, *mock.offers) or path in mock.stored):
        sent = exchange.request.content if name == "ConnectionPoint" else None
        mock.stored[path] = Resource(node.name, {**_fields(node), "@href": path}, body=sent)
        return 204, {}, b""
    if method == "PUT" and path == mock.own.href:
        return 204, {}, b""
    if method == "POST" and path == REPLY_TO:
        return 201, {"Location": f"{REPLY_TO}/1"}, b""
    if path in mock.stored:
        return 204, {"Location": path}, b""
    if method == "POST" and path == DEVICES:
        again, mock.listed = mock.listed, True
        return (409, {}, b"") if again else (201, {"Location": mock.own.href}, b"")
    if method == "POST" and found and path.endswith((MIRRORS, "/log", "/subscriptions", "List")):
        return _create(mock, path, node)
    return (405, {"Allow": "GET, HEAD"}, b"") if found else (404, {}, b"")


def _create(mock: MockServer, path: str, node: Node) -> Answer:
    fields = _fields(node)
    if path == MIRRORS:
        fields = {k: v for k, v in fields.items() if k != "MirrorMeterReading"}
        fields["postRate"] = mock.rate
    key = next(filter(None, (node[name] for name in _KEYS)), "0")
    href = f"{path}/{hashlib.sha256(key.encode()).hexdigest()[:12]}"
    if node.name == "IPInterface":
        mock.collections[f"{href}/LLInterfaceList"] = "LLInterfaceList"
        fields["LLInterfaceListLink"] = link(f"{href}/LLInterfaceList", 0)
    known = href in mock.stored
    mock.stored[href] = Resource(node.name, {**fields, "@href": href})
    return (204 if known else 201), {"Location": href}, b""


def _number(query: dict[str, list[str]], key: str, usual: int) -> int:
    text = query.get(key, [""])[0]
    return int(text) if text.isdecimal() and len(text) < 10 else usual


def _paged(resource: Resource, start: int, most: int) -> Fields:
    if resource.items is None:
        return resource.fields
    page, name = resource.items[start : start + most], resource.name.removesuffix("List")
    return {**resource.fields, "@all": len(resource.items), "@results": len(page), name: page}


def _fields(node: Node) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for child in node.items:
        if etree.QName(child.element).namespace == NS:
            value = _fields(child) if child.items else child.element.text or ""
            fields.setdefault(child.name, []).append(
                value or link(child.href) if child.href else value
            )
    return fields


def notification(
    origin: str, subscription: Resource, about: str, resource: Resource | None, status: int = 0
) -> bytes:
    limit = subscription.fields.get("limit", ["1"])[0].strip()
    carried = None
    if resource is not None:
        page = _paged(resource, 0, int(limit) if limit.isdecimal() else 1)
        carried = {f"@{XSI_TYPE}": resource.name, **page}
    fields = {"subscribedResource": about, "Resource": carried, "status": status}
    return write(
        "Notification", fields | {"subscriptionURI": origin + subscription.fields["@href"]}
    )
