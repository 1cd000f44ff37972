"""The runner as one client of the server under test."""

from collections.abc import Awaitable, Callable
from urllib.parse import urljoin, urlsplit

from conformance.case_context import CaseContext
from conformance.exchange import Exchange
from conformance.http import HttpClient, address_of
from conformance.sep2 import exi
from conformance.sep2.documents import AUS, STORAGE, XML, Fields, Node, node_of, validate, write
from gridcore.identity import Identity

_MOST_PAGES = 40


class MockClient:
    """Its reads end the case when the server's answer leaves no way on.

    With an `edition` it asks for that one; otherwise the server chooses.
    """

    def __init__(
        self, t: CaseContext, identity: Identity, http: HttpClient, edition: str = ""
    ) -> None:
        self.t, self.identity, self.http, self.edition = t, identity, http, edition
        self.aus = STORAGE if t.run.setting("profile") == "csip-aus-storage" else AUS
        self.url = t.options.url or ""
        self.lfdi = identity.lfdi.hex().upper()

    def is_local(self, href: str) -> bool:
        """The runner calls the server that it was pointed at, and no other that a link names."""
        try:
            there = urlsplit(urljoin(self.url, href))
            port = there.port or (443 if there.scheme == "https" else 80)
        except ValueError:
            return False
        return (there.hostname, port) == address_of(self.url)

    async def request(
        self, method: str, href: str, body: bytes = b"", **headers: str | None
    ) -> Exchange:
        if not self.is_local(href):
            self.t.skip(f"{href} is on another server")
        media = f"{XML}; level=-{exi.LEVELS[self.edition]}" if self.edition else XML
        usual = {"Accept": media, "Content_Type": media if body else None}
        sent = {k.replace("_", "-"): v for k, v in (usual | headers).items() if v}
        exchange = await self.http.request(method, urljoin(self.url, href), sent, body)
        exi.decode(exchange.request)  # for the report
        typed = (exchange.theirs.header("Content-Type") or "").startswith((XML, exi.EXI))
        if exchange.status == 200 or typed:
            validate(exchange.theirs)
        return self.t.record(exchange)

    def write(self, root: str, fields: Fields) -> bytes:
        """In this caller's edition, and its version of CSIP-AUS."""
        version = {"@schemaVer": "2.2"} if self.edition == "2023" else {}
        return write(root, {**version, **fields}).replace(
            f'"{AUS}"'.encode(), f'"{self.aus}"'.encode()
        )

    async def send(self, method: str, href: str, root: str, fields: Fields) -> Exchange:
        return await self.request(method, href, self.write(root, fields))

    def answers(self, got: Exchange, *statuses: int, rule: str | None = None) -> bool:
        wanted = " or ".join(map(str, statuses))
        text = f"{got}: expected {wanted}, got {got.outcome}"
        return self.t.check(got.status in statuses, text, got, rule=rule)

    async def get(self, href: str, root: str | None = None) -> Node:
        return self.body_of(await self.request("GET", href), root)

    def body_of(self, got: Exchange, root: str | None) -> Node:
        if got.status != 200:
            self.t.fail(f"{got}: expected 200, got {got.outcome}", got, rule="HTTP-5")
        node = node_of(got)
        if node is None or (root and node.name != root):
            self.t.fail(f"{got}: expected {root or 'XML'} as the body", got, rule="HTTP-5")
        return node

    async def items(
        self, href: str | None, links: Callable[[], Awaitable[list[str | None]]] | None = None
    ) -> list[Node]:
        """A whole list, page by page. It may be gone if it is no longer among the `links`."""
        found: list[Node] = []
        for _ in range(_MOST_PAGES if href else 0):
            got = await self.request("GET", with_query(href or "", f"s={len(found)}&l=255"))
            if got.status == 404 and links and href not in await links():
                return []
            page = self.body_of(got, None)
            found += page.items
            if not page.items or len(found) >= (page.number("@all") or 0):
                break
        return found

    async def create(self, href: str, root: str, fields: Fields) -> str:
        got = await self.send("POST", href, root, fields)
        if got.status not in (200, 201):
            self.t.fail(f"{got}: expected 201, got {got.outcome}", got, rule="HTTP-6")
        location = got.theirs.header("Location")
        self.t.expect(location, f"{got}: expected a Location header", got, rule="HTTP-6")
        return location or ""

    def follow(self, holder: Node, name: str) -> str:
        """A link's target. Without the link, the case does not apply."""
        href = holder.link(name)
        if not href and self.t.run.claims(self.t.case.area):
            text = f"the product claims {self.t.case.area}, but {holder.name} has no {name}Link"
            self.t.fail(text, holder.exchange, holder.mark())
        return href or self.t.not_applicable(f"{holder.name} has no {name}Link")

    async def root(self) -> Node:
        return await self.get(self.url, "DeviceCapability")

    async def devices(self) -> list[Node]:
        return await self.items(self.follow(await self.root(), "EndDeviceList"))

    async def device(self, lfdi: str | None = None) -> Node:
        """Its own EndDevice, or that of a device that it manages."""
        for one in await self.devices():
            by_sfdi = not (lfdi or one["lFDI"]) and one.number("sFDI") == self.identity.sfdi
            if by_sfdi or one.holds("lFDI", lfdi or self.lfdi):
                return one
        text = f"EndDeviceList has no EndDevice with the LFDI {lfdi or self.lfdi}"
        return self.t.fail(text, self.t.exchanges[-1], rule="EDEV-2")

    async def der(self, lfdi: str | None = None) -> Node:
        ders = await self.items(self.follow(await self.device(lfdi), "DERList"))
        return ders[0] if ders else self.t.skip("the EndDevice has no DER")

    async def assigned(self, kind: str = "DERProgram", lfdi: str | None = None) -> list[Node]:
        """The programs, accounts or files that a device's assignments lead to."""
        assignments = (await self.device(lfdi)).link("FunctionSetAssignmentsList")

        async def links() -> list[str | None]:  # an assignment may end while they are followed
            sources = await self.items(assignments) or [await self.root()]
            return list(dict.fromkeys(source.link(f"{kind}List") for source in sources))

        return [program for href in await links() for program in await self.items(href, links)]


def with_query(href: str, query: str) -> str:
    return f"{href}{'&' if '?' in href else '?'}{query}"


def by_mrid(nodes: list[Node], fields: Fields) -> Node | None:
    return next((node for node in nodes if node.holds("mRID", fields["mRID"])), None)
