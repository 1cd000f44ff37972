"""How a client loads and activates a file."""

import hashlib
import random
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from conformance.cases import case
from conformance.exchange import Exchange
from conformance.http import Answer
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.mock_server import FILES
from conformance.sep2.documents import Node

_FILES: Mapping[str, Any] = {
    "area": "file-download",
    "needs": ["file-download"],
    "driven": True,
    "seconds": 2 * LONG,
}
_CONTENT = "/content"
_BAD_SIGNATURE, _WAITING, _ACTIVATING, _ACTIVE = 4, 5, 7, 8


def _image(t: Client) -> bytes:
    """The maker's file, or else one that ends in the SHA-256 of the rest."""
    if named := t.run.setting("file"):
        return Path(named).read_bytes()
    made = random.Random(0).randbytes(150_000)
    return made + hashlib.sha256(made).digest()


def _ranged(exchange: Exchange, image: bytes) -> Answer:
    headers = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
    asked = re.fullmatch(r"bytes=(\d{1,12})-(\d{0,12})", exchange.request.header("Range") or "")
    if not asked:
        return 200, headers, image
    first, last = int(asked[1]), min(int(asked[2] or len(image)), len(image) - 1)
    if first > last:
        return 416, {"Content-Range": f"bytes */{len(image)}"}, b""
    headers["Content-Range"] = f"bytes {first}-{last}/{len(image)}"
    return 206, headers, image[first : last + 1]


def _offer(t: Client, image: bytes, *unlike: Mapping[str, object]) -> dict[str, Any]:
    """List the device's File, after one for another target for each of `unlike`."""
    target = {"lFDI": None, "mfID": int(t.run.setting("maker")), "mfModel": t.run.setting("model")}
    rest = {"mfVer": t.run.setting("file_version"), "size": len(image), "type": "00"}
    files: list[Any] = []
    for number, difference in reversed(list(enumerate([{}, *unlike]))):
        href, uri = f"{FILES}/{number}", f"{t.endpoint.origin}{_CONTENT}/{number}"
        file = {"@href": href, "activateTime": None, "fileURI": uri, **target, **difference, **rest}
        files.append(t.mock.add("File", href, file))
    t.mock.offers |= {"FileList", "FileStatus"}
    t.mock.add("FileList", FILES, {"@pollRate": t.rate}, files)
    t.intercept = lambda one: _ranged(one, image) if one.path.startswith(_CONTENT) else None
    own: dict[str, Any] = files[-1]
    return own


def _told(t: Client, *statuses: int) -> list[Node]:
    return [one for one in t.sent("FileStatus") if one.number("status") in statuses]


def _fetches(t: Client) -> list[Exchange]:
    return [one for one in t.endpoint.seen if one.path.startswith(_CONTENT) and one.method == "GET"]


async def _verified(t: Client) -> Node:
    """The first FileStatus after the signature was checked."""
    await t.start(feature="file-download")
    await t.awaited("fetch the file that is offered to it", lambda: _fetches(t), "FILE-1")
    what = "report the outcome of its load in FileStatus"
    return (await t.awaited(what, lambda: _told(t, *range(4, 9)), "FILE-3", slots=20))[0]


async def _accepted(t: Client) -> None:
    if (told := await _verified(t)).number("status") == _BAD_SIGNATURE:
        if not t.run.setting("file"):
            t.skip("it refuses the runner's own file; name a signed one in the setting file")
        t.fail("it finds the signature of the maker's file bad", told.exchange, rule="FILE-3")


@case("file-load", "FILE-1", "FILE-3", "FILE-4", **_FILES)
async def load(t: Client) -> None:
    """Only the file for this device is fetched, in ranges, and FileStatus follows it."""
    maker = int(t.run.setting("maker"))
    file = _offer(t, _image(t), {"mfID": maker ^ 1}, {"mfModel": "Another"}, {"lFDI": "AB" * 20})
    last = await _verified(t)
    for got in _fetches(t):
        text = "it fetched a file for another maker, model or device"
        t.check(got.path == f"{_CONTENT}/0", text, got, rule="FILE-1")
        t.check(got.status == 206, "it did not ask for a range of the file", got, rule="FILE-4")
    statuses = [one.number("status") or 0 for one in t.sent("FileStatus")]
    text = f"expected the statuses of a load to rise, got {statuses}"
    t.check(statuses == sorted(statuses), text, last.exchange, "status", rule="FILE-3")
    text = f"expected loadPercent 100 after the load, got {last['loadPercent']}"
    t.check(last.number("loadPercent") == 100, text, last.exchange, "loadPercent", rule="FILE-3")
    text = f"expected a FileLink to {file['@href']}, got {last.link('File')}"
    linked = (last.link("File") or "").endswith(file["@href"])
    t.check(linked, text, last.exchange, "FileLink", rule="FILE-3")


@case("file-busy", "FILE-3", "FILE-4", **_FILES)
async def busy(t: Client) -> None:
    """After a 503 the client waits for Retry-After, and counts it apart from failures."""
    _offer(t, _image(t))
    serve = t.intercept
    t.intercept = lambda one: (
        (503, {"Retry-After": str(t.slot)}, b"") if _fetches(t) == [one] else serve(one)
    )
    last = await _verified(t)
    counts = [last.number("request503Count"), last.number("requestFailCount")]
    text = f"expected request503Count 1 and requestFailCount 0, got {counts}"
    t.check(counts == [1, 0], text, last.exchange, "request503Count", rule="FILE-3")
    t.expect(_fetches(t)[1:], "it reports a load that it never made", last.exchange, rule="FILE-3")
    refused, again, *_ = _fetches(t)
    text = f"asked to wait {t.slot} s, it asked again after {again.time - refused.time:.0f} s"
    t.check(again.time - refused.time >= t.slot - t.slack, text, again, rule="FILE-4")


@case("file-damaged", "FILE-3", **_FILES)
async def damaged(t: Client) -> None:
    """A file with one bit changed is reported as badly signed, and is not activated."""
    image = bytearray(_image(t))
    image[len(image) // 2] ^= 1
    _offer(t, bytes(image))["activateTime"] = t.soon(0)
    last = await _verified(t)
    await t.until(t.soon())
    taken = _told(t, _WAITING, _ACTIVATING, _ACTIVE)
    text = f"expected status 4 for a damaged file, got {(taken or [last])[0]['status']}"
    held = last.number("status") == _BAD_SIGNATURE and not taken
    t.check(held, text, (taken or [last])[0].exchange, "status")


@case("file-activation", "FILE-2", **_FILES)
async def activation(t: Client) -> None:
    """A loaded file waits to be given an activateTime, and is activated then."""
    file = _offer(t, _image(t))
    await _accepted(t)
    await t.until(t.soon())
    file["activateTime"] = due = t.soon(2)
    await t.until(due)
    active = (await t.awaited("report the file as active", lambda: _told(t, _ACTIVE), slots=20))[0]
    first = _told(t, _ACTIVATING, _ACTIVE)[0].exchange
    text = f"it activated the file {due - first.time:.0f} s before its activateTime"
    t.check(first.time >= due - t.slack, text, first, "status")
    text = f"expected FileStatus to repeat activateTime {due}, got {active['activateTime']}"
    t.check(active.number("activateTime") == due, text, active.exchange, "activateTime")
