"""Lists: their counts, order and paging."""

import itertools

from conformance.cases import case
from conformance.sep2.documents import Node
from conformance.sep2.server.context import Server
from conformance.sep2.server.crawl import EVENTS, CrawledResource, crawl
from conformance.sep2.server.mock_client import with_query

# Keys by item type. A key with # is hex, and one with $ is text. Only confirmed keys are here,
# up to an href, whose collation is not known.
_ORDER = {
    name: keys.split()
    for names, keys in {
        "EndDevice": "changedTime- sFDI+",
        "FunctionSetAssignments ResponseSet UsagePoint MeterReading MirrorUsagePoint": "#mRID-",
        "TariffProfile RateComponent MessagingProgram Prepayment": "#mRID-",
        "Response": "createdDateTime- #endDeviceLFDI+",
        "IPInterface": "ifIndex+",
        "IPAddr": "#address+",
        "RPLInstance": "DODAGid+ RPLInstanceID+",
        "RPLSourceRoutes": "#SourceRoute+ #DestAddress+",
        "LLInterface": "#EUI64+",
        "LogEvent": "createdDateTime- logEventID-",
        "DemandResponseProgram DERProgram": "primacy+ #mRID-",
        "EndDeviceControl TimeTariffInterval FlowReservationResponse DERControl": (
            "interval.start+ creationTime- #mRID-"
        ),
        "ReadingSet BillingReadingSet": "timePeriod.start- #mRID-",
        "Reading": "#localID+ consumptionBlock+ touTier+",
        "ConsumptionTariffInterval": "startValue+",
        "CustomerAccount": "$customerName+ #mRID-",
        "CustomerAgreement": "$serviceLocation+ #mRID-",
        "ProjectionReading TargetReading HistoricalReading": "$description+ #mRID-",
        "BillingReading": "timePeriod.start+ consumptionBlock+ touTier+",
        "SupplyInterruptionOverride": "interval.start+ interval.duration+",
        "CreditRegister": "effectiveTime- #mRID-",
        "FlowReservationRequest": "intervalRequested.start+ creationTime- #mRID-",
        "DERCurve": "creationTime- #mRID-",
    }.items()
    for name in names.split()
}


def check_order(t: Server, items: list[Node]) -> None:
    for before, after in itertools.pairwise(items):
        for key in _ORDER.get(before.name, ()):
            path = key.strip("#$+-")
            first, second = (_key(node, key, path) for node in (before, after))
            if first is None or second is None:
                break
            if first != second:
                way = "rising" if key.endswith("+") else "falling"
                text = f"expected {path} {way}, got {before[path]} before {after[path]}"
                held = (first < second) == key.endswith("+")
                got = after.exchange
                t.check(held, f"{got}: {text}", got, after.mark(path), rule="LIST-9")
                break


def _key(node: Node, key: str, path: str) -> tuple[int, str] | None:
    if key.startswith("$"):
        return None if (text := node[path]) is None else (0, text)
    number = node.number(path, 16 if key.startswith("#") else 10)
    return None if number is None else (number, "")


@case("list-order", "LIST-9", area="lists", stage="alone")
async def order(t: Server) -> None:
    """Items come in the order of their type's keys."""
    for _, page in (await crawl(t)).lists(2):
        check_order(t, page.items)
    if not t.checks:
        t.skip("no list has two items to compare")


@case("list-counts", "LIST-4", area="lists", stage="alone")
async def counts(t: Server) -> None:
    """`results` counts the page, and `all` the list."""
    for visit, page in (await crawl(t)).lists():
        t.field_is(page, "@results", len(page.items))
        text = f"{visit.exchange}: all is {page['@all']}, with {len(page.items)} items"
        whole = page.number("@all")
        t.check(whole is not None and whole >= len(page.items), text, visit.exchange, page.mark())
    for visit, page in _longest(list((await crawl(t)).lists(2))):
        short = await t.me.get(with_query(visit.href, "l=1"))
        t.field_is(short, "@all", page.number("@all") or 0)


@case("link-counts", "LIST-5", area="lists", stage="alone")
async def link_counts(t: Server) -> None:
    """A link to a local list carries the list's count."""
    for visit, page in (await crawl(t)).lists():
        if (link := visit.link) and "://" not in link.href:
            if not t.check(link["@all"], f"{link.name} has no all", link.exchange, link.mark()):
                continue
            text = f"{link.name} counts {link['@all']}, and the list {page['@all']}"
            if not visit.kind.startswith("Active"):  # the clock changes those between two reads
                t.should(link["@all"] == page["@all"], text, link.exchange, link.mark())


def _longest(lists: list[tuple[CrawledResource, Node]]) -> list[tuple[CrawledResource, Node]]:
    """Of each kind of list that the clock does not change, the longest."""
    ranked = sorted(lists, key=lambda pair: len(pair[1].items))
    return list({v.kind: (v, page) for v, page in ranked if "Active" not in v.kind}.values())


async def _page(t: Server, href: str, query: str, wanted: list[Node], rule: str) -> None:
    page = await t.me.get(with_query(href, query) if query else href)
    got, expected = ([item.href for item in items] for items in (page.items, wanted))
    text = f"{page.exchange}: expected the items {expected[:4]}, got {got[:4]}"
    t.check(got == expected, text, page.exchange, page.mark(), rule=rule)


@case("CORE-004", "LIST-1", "LIST-3", "HTTP-17", area="lists", profiles=["csip"], stage="alone")
async def paging(t: Server) -> None:
    """s and l page a list, l defaults to 1, and the first of a repeated parameter counts."""
    found = await crawl(t)
    if not (lists := _longest(list(found.lists(2)))):
        for visit, _ in _longest(list(found.lists(1))):
            await _page(t, visit.href, "l=0", [], "LIST-1")
        t.skip("no list has two items to page through")
    for visit, page in lists:
        items = page.items
        await _page(t, visit.href, "", items[:1], "LIST-1")
        await _page(t, visit.href, "l=0", [], "LIST-1")
        await _page(t, visit.href, "s=0&l=2", items[:2], "LIST-1")
        await _page(t, visit.href, "s=1&l=1", items[1:2], "LIST-1")
        await _page(t, visit.href, f"s={page['@all']}&l=1", [], "LIST-3")
        await _page(t, visit.href, "l=1&l=2", items[:1], "HTTP-17")


@case("list-after", "LIST-2", area="lists", stage="alone")
async def after(t: Server) -> None:
    """a keeps what is later than a time, and is ignored where the first key is no time."""
    for visit, page in _longest(list((await crawl(t)).lists(1))):
        items = page.items[:20]
        if items[0].name in EVENTS or items[0].name in ("EndDevice", "LogEvent"):
            key = _ORDER.get(items[0].name, ["interval.start"])[0].strip("+-")
            times = [item.number(key) or 0 for item in page.items]
            await _page(t, visit.href, f"a={max(times) + 1}&l=20", [], "LIST-2")
            await _page(t, visit.href, f"a={min(times) - 1}&l=20", items, "LIST-2")
        elif items[0].name in ("FunctionSetAssignments", "DERProgram"):
            await _page(t, visit.href, f"a={t.time() + 10**6}&l=20", items, "LIST-2")
