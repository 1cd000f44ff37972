"""One walk over all that our identity's links lead to, which many cases then judge."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from conformance.exchange import Exchange
from conformance.sep2.documents import Node, node_of
from conformance.sep2.server.context import Server
from conformance.sep2.server.mock_client import MockClient, with_query

_MOST_OF_A_KIND = 12
EVENTS = (
    "DERControl",
    "EndDeviceControl",
    "TimeTariffInterval",
    "TextMessage",
    "FlowReservationResponse",
)


@dataclass(frozen=True)
class CrawledResource:
    kind: str  # as its link names it
    href: str
    exchange: Exchange
    node: Node | None
    link: Node | None
    time: int


@dataclass
class Crawl:
    visits: list[CrawledResource] = field(default_factory=list)

    def lists(self, least: int = 0) -> Iterator[tuple[CrawledResource, Node]]:
        for visit in self.visits:
            if visit.node and visit.kind.endswith("List") and len(visit.node.items) >= least:
                yield visit, visit.node

    def every(self, *names: str) -> list[Node]:
        """The resources of these names, on their own or in a list."""
        found = {
            node.href or id(node): node
            for visit in self.visits
            if visit.node
            for node in (visit.node, *visit.node.items)
            if node.name in names
        }
        return list(found.values())

    def at(self, href: str | None) -> Node | None:
        return next((visit.node for visit in self.visits if visit.href == href), None)

    def one_of_each(self) -> list[CrawledResource]:
        return list({visit.kind: visit for visit in self.visits if visit.node}.values())


async def crawl(t: Server, caller: MockClient | None = None) -> Crawl:
    me = caller or t.me

    async def walk() -> Crawl:
        found, seen, kinds = Crawl(), set[str](), Counter[str]()
        waiting: deque[tuple[str, str, Node | None]] = deque([("DeviceCapability", t.me.url, None)])
        while waiting:
            kind, href, link = waiting.popleft()
            if href in seen or kinds[kind] >= _MOST_OF_A_KIND or not t.me.is_local(href):
                continue
            seen.add(href)
            kinds[kind] += 1
            is_list = kind.endswith("List")
            got = await me.request("GET", with_query(href, "l=255") if is_list else href)
            node = node_of(got) if got.status == 200 else None
            found.visits.append(CrawledResource(kind, href, got, node, link, t.time()))
            if node is None:
                continue
            if is_list:
                waiting += [(item.name, item.href, None) for item in node.items if item.href]
            waiting += [(name, child.href, child) for name, child in node.links()]
        return found

    return await t.once(f"survey {me.edition}".strip(), walk)


async def crawled(t: Server, advertised_as: str, *names: str) -> tuple[Crawl, list[Node]]:
    """The resources of a function set. One that no link advertises does not apply."""
    found = await crawl(t)
    if not any(visit.kind == advertised_as for visit in found.visits):
        t.me.follow(await t.me.root(), advertised_as)
    if not (nodes := found.every(*names)):
        t.skip(f"the server shows no {names[0]} to this identity")
    return found, nodes
