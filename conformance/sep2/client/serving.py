"""Answering a client's requests from a World."""

from email.utils import formatdate
from typing import Any
from urllib.parse import parse_qs, urlsplit

from lxml import etree

from conformance.exchange import Exchange
from conformance.http import Answer
from conformance.sep2.client.world import DEVICES, MIRRORS, REPLY_TO, REPORTS, Resource, World
from conformance.sep2.documents import NS, XML, XSI_TYPE, Fields, Node, node_of, write


def answer(world: World, exchange: Exchange) -> Answer:
    status, headers, body = _route(world, exchange)
    return status, {"Date": formatdate(world.now(), usegmt=True), **headers}, body


def _route(world: World, exchange: Exchange) -> Answer:
    method, path, node = exchange.method, exchange.path, node_of(exchange)
    found = world.resources().get(path)
    if method in ("GET", "HEAD"):
        if found is None:
            return 404, {}, b""
        query = parse_qs(urlsplit(exchange.target).query)
        start, most = (_number(query, key, usual) for key, usual in (("s", 0), ("l", 1)))
        body = write(found.name, _paged(found, start, min(most, world.page)))
        return 200, {"Content-Type": XML}, body
    if method == "DELETE":
        return (204 if world.stored.pop(path, None) else 404), {}, b""
    if node is None:
        return 400, {}, b""
    if method == "PUT" and path.endswith((*REPORTS, "DeviceInformation")):
        world.stored[path] = Resource(node.name, {**_fields(node), "@href": path})
        return 204, {}, b""
    if method == "POST" and path == REPLY_TO:
        return 201, {"Location": f"{REPLY_TO}/1"}, b""
    if path in world.stored:
        return 204, {"Location": path}, b""
    if method == "POST" and path == DEVICES:
        return 409, {}, b""
    if method == "POST" and found and path.endswith((MIRRORS, "/log", "/subscriptions")):
        return _create(world, path, node)
    return (405, {"Allow": "GET, HEAD"}, b"") if found else (404, {}, b"")


def _create(world: World, path: str, node: Node) -> Answer:
    fields = _fields(node)
    if path == MIRRORS:
        fields = {k: v for k, v in fields.items() if k != "MirrorMeterReading"}
        fields["postRate"] = world.rate
    key = node["mRID"] or node["subscribedResource"] or node["logEventID"] or ""
    href = f"{path}/{key.encode().hex()}"
    known = href in world.stored
    world.stored[href] = Resource(node.name, {**fields, "@href": href})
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
            fields.setdefault(child.name, []).append(value)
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
