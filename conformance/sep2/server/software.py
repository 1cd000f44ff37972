"""Software Download."""

from conformance.cases import case
from conformance.sep2.documents import PEN, Fields, Node
from conformance.sep2.server import actions
from conformance.sep2.server.context import STEERED, Server
from conformance.sep2.server.mock_client import with_query

_CONTENT = b"not firmware: a conformance test"


async def _publish(t: Server, model: str, version: str) -> tuple[Fields, Node]:
    """A File for a model that no device is."""
    await t.advertised("File")
    file = {"mfID": PEN, "mfModel": t.unique(model), "mfVer": version}
    file |= {"size": len(_CONTENT), "type": "0000"}
    (described,) = t.files([("File", {"fileURI": "content", **file})])
    (content := described.with_suffix(".bin")).write_bytes(_CONTENT)
    await t.act(actions.PUBLISH_FILE, file=described, content=content, to=t.me.identity.name)

    async def listed() -> Node | None:
        ours = (one for one in await t.me.assigned("File") if one["mfModel"] == file["mfModel"])
        return next((one for one in ours if one["mfVer"] == version), None)

    if not (served := await t.eventually(listed, 60, every=0.5)):
        t.fail("the File is not listed", t.exchanges[-1], rule="FILE-1")
    t.shared.published.append(served.href)
    return file, served


@case("software-published", "FILE-1", area="software", **STEERED)
async def published(t: Server) -> None:
    """A published File is listed with its target."""
    file, served = await _publish(t, "model", "1.2")
    t.same(served, file)


@case("software-filter", "FILE-1", "FILE-4", area="software", **STEERED)
async def filtered(t: Server) -> None:
    """FileList is filtered by model, and by version as "newer than"."""
    await _publish(t, "other", "3.0")
    await _publish(t, "filter", "1.0")
    file, served = await _publish(t, "filter", "2.0")
    for more, wanted in (("", ["1.0", "2.0"]), ("&mfVer=1.0", ["2.0"]), ("&mfVer=2.0", [])):
        query = f"l=255&mfModel={file['mfModel']}{more}"
        page = await t.me.get(with_query(served.exchange.path, query), "FileList")
        found = sorted(one["mfVer"] or "" for one in page.items)
        text = f"{page.exchange}: expected the versions {wanted}, got {found}"
        t.check(found == wanted, text, page.exchange, "mfVer", rule="FILE-4")


@case("software-range", "FILE-4", "HTTP-19", area="software", **STEERED)
async def ranges(t: Server) -> None:
    """A file's content can be read in ranges."""
    href = (await _publish(t, "range", "1.0"))[1]["fileURI"] or ""
    got = await t.me.request("GET", href, Accept="*/*", Range="bytes=4-11")
    if t.me.answers(got, 206, rule="FILE-4"):
        held = got.theirs.body == _CONTENT[4:12]
        t.check(held, f"{got}: expected the bytes 4 to 11", got, "Content-Range", rule="FILE-4")
    got = await t.me.request("GET", href, Accept="*/*", Range="bytes=1000000-")
    t.me.answers(got, 416, rule="HTTP-19")
