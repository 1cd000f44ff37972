"""HTTP itself: methods, statuses, headers and media types."""

from urllib.parse import urljoin, urlsplit

from conformance import tls
from conformance.cases import case
from conformance.sep2.documents import NS, XML, Node, node_of, validate, write
from conformance.sep2.server.context import Server
from conformance.sep2.server.crawl import EVENTS, crawl
from conformance.sep2.server.mock_client import with_query

# Linked before the device has sent them, so they may be absent.
_REPORTED = (
    *("DeviceStatus", "DeviceInformation", "PowerStatus", "Configuration", "FileStatus"),
    *("DERCapability", "DERSettings", "DERStatus", "DERAvailability", "CurrentDERControls"),
    *("AggregationPriority", "ConnectionPoint"),
)
_TAKE_NO_POST = ("DeviceCapability", "Time", "EndDevice", "Registration", "SelfDevice", *EVENTS)


@case("COMM-002", "HTTP-1", "HTTP-10", area="capability", profiles=["csip"], stage="first")
async def entry_point(t: Server) -> None:
    """The configured address serves a DeviceCapability."""
    root = await t.me.root()
    in_namespace = root.element.tag == f"{{{NS}}}DeviceCapability"
    t.expect(in_namespace, f"expected the namespace {NS}", root.exchange, root.mark())
    spoken = root.exchange.theirs.start
    t.check(spoken.startswith("HTTP/1.1"), f"expected HTTP/1.1, got {spoken}", root.exchange)
    if (href := root.link("Time")) and t.me.is_local(href):
        clock = node_of(await t.me.request("GET", href))
        if clock and (now := clock.number("currentTime")) and abs(now - t.now()) > 2:
            t.shared.skew = now - t.now()


@case("schema", "HTTP-5", "TYPE-3", "TYPE-4", "TYPE-8", "ED-1", area="http", stage="last")
async def schema(t: Server) -> None:
    """Every message of the run is valid under the official schema."""
    t.check_schema_verdicts("HTTP-5")


@case("links", "DCAP-1", "HTTP-5", area="capability", stage="alone")
async def links(t: Server) -> None:
    """Every link resolves, to a resource of the type that it names."""
    for visit in (await crawl(t)).visits:
        got = visit.exchange
        optional = visit.kind in ("MirrorUsagePoint", "Response") or visit.kind.endswith("Response")
        if (visit.kind in _REPORTED and got.status in (204, 404)) or (
            optional and got.status in (405, 501)
        ):
            continue
        if t.me.answers(got, 200, rule="DCAP-1"):
            name = visit.node.name if visit.node else "no XML"
            fits = visit.kind.endswith(name) or name.endswith(visit.kind)
            t.check(fits, f"{got}: expected {visit.kind}, got {name}", got, name, rule="DCAP-1")


@case("headers", "HTTP-5", "HTTP-10", "HTTP-19", area="http", stage="alone")
async def headers(t: Server) -> None:
    """Answers carry Content-Type, Content-Length and Date."""
    for got in (visit.exchange for visit in (await crawl(t)).one_of_each()):
        media = got.theirs.header("Content-Type") or "none"
        right = media.partition(";")[0].strip().lower() == XML
        t.check(right, f"{got}: expected {XML}, got {media}", got, "Content-Type", rule="HTTP-10")
        for name, rule in (("Content-Length", "HTTP-5"), ("Date", "HTTP-19")):
            t.check(got.theirs.header(name), f"{got}: expected {name}", got, rule=rule)


@case("hrefs", "HTTP-15", area="http", stage="alone")
async def hrefs(t: Server) -> None:
    """Resources and list items carry an href."""
    for visit in (await crawl(t)).visits:
        if visit.node:
            for node in (visit.node, *(visit.node.items if visit.kind.endswith("List") else ())):
                text = f"{visit.exchange}: {node.name} has no href"
                t.check(node.href, text, visit.exchange, node.mark())


@case("head", "HTTP-2", area="http", stage="alone")
async def head(t: Server) -> None:
    """HEAD works wherever GET does."""
    for visit in (await crawl(t)).one_of_each():
        t.me.answers(await t.me.request("HEAD", visit.href), 200)


@case("CORE-001", "HTTP-2", "LIST-8", area="http", profiles=["csip"], writes=True, stage="alone")
async def wrong_methods(t: Server) -> None:
    """Methods that a resource cannot have are refused."""
    for visit in (await crawl(t)).one_of_each():
        if visit.kind.endswith("List"):
            refused, rule = ["PUT", "DELETE"], "LIST-8"
        else:
            refused, rule = ["POST"] * (visit.kind in _TAKE_NO_POST), "HTTP-2"
        for method in refused:
            body = b"" if method == "DELETE" else visit.exchange.theirs.body
            t.me.answers(await t.me.request(method, visit.href, body), 400, 405, rule=rule)


@case("CORE-002", "HTTP-3", "HTTP-4", area="http", profiles=["csip"], writes=True)
async def refusals(t: Server) -> None:
    """A wrong method gets 405 with Allow, and an unknown method 501."""
    for method in ("PUT", "POST", "DELETE"):
        body = b"" if method == "DELETE" else write("DeviceCapability", {})
        got = await t.me.request(method, t.me.url, body)
        if t.me.answers(got, 405, rule="HTTP-3"):
            allowed = got.theirs.header("Allow") or ""
            text = f"{got}: expected Allow with GET and without {method}, got {allowed or 'none'}"
            t.check("GET" in allowed and method not in allowed, text, got, "Allow", rule="HTTP-3")
    t.me.answers(await t.me.request("PONDER", t.me.url), 501, rule="HTTP-4")


@case("unknown-path", "HTTP-4", area="http")
async def unknown_path(t: Server) -> None:
    """An unknown path gets 404."""
    t.me.answers(await t.me.request("GET", urljoin(t.me.url, "no-such-resource")), 404)


@case("no-host", "HTTP-4", area="http")
async def no_host(t: Server) -> None:
    """A request without Host gets 400."""
    head = f"GET {urlsplit(t.me.url).path or '/'} HTTP/1.1\nAccept: {XML}"
    t.me.answers(t.record(await t.me.http.raw(t.me.url, head)), 400)


@case("malformed-body", "HTTP-4", "HTTP-11", "HTTP-14", area="http", writes=True)
async def malformed_body(t: Server) -> None:
    """A malformed body gets 400, and one of an unknown media type 415."""
    href = t.me.follow(await t.me.device(), "LogEventList")
    got = await t.me.request("POST", href, b"<LogEvent")
    if t.me.answers(got, 400, rule="HTTP-4") and (error := node_of(got)) and error.name == "Error":
        t.field_is(error, "reasonCode", 0, 1, rule="HTTP-14")
    got = await t.me.request("POST", href, b"a,b", Content_Type="text/csv")
    t.me.answers(got, 415, rule="HTTP-11")


@case("negotiation", "HTTP-11", "HTTP-12", area="http")
async def negotiation(t: Server) -> None:
    """Accept may carry a level, and one that cannot be met gets 406."""
    got = await t.me.request("GET", t.me.url, Accept=f"{XML}; level=-S1")
    t.me.answers(got, 200, rule="HTTP-12")
    t.me.answers(await t.me.request("GET", t.me.url, Accept="image/png"), 406, rule="HTTP-11")


@case("unknown-query", "HTTP-17", area="http")
async def unknown_query(t: Server) -> None:
    """An unknown query parameter is ignored."""
    got = await t.me.request("GET", with_query(t.me.url, "colour=blue"))
    t.me.answers(got, 200)


@case("plain-http", "SEC-16", area="http", profiles=["csip"], needs=["plain-http"])
async def plain_http(t: Server) -> None:
    """Without TLS, the root is served or redirected to TLS."""
    if not (url := t.run.setting("http_url")):
        t.skip("give the address with --set http_url=URL")
    got = t.record(await t.shared.client(None).request("GET", url, {"Accept": XML}))
    if got.status == 200:
        validate(got.theirs)
    to_tls = (got.theirs.header("Location") or "").startswith("https://")
    served: Node | None = node_of(got) if got.status == 200 else None
    text = f"{got}: expected a DeviceCapability, or 301 to https; got {got.outcome}"
    held = (got.status == 301 and to_tls) or (served and served.name == "DeviceCapability")
    t.check(held, text, got)


@case("COMM-003", "SEC-1", area="security", profiles=["csip"])
async def cipher(t: Server) -> None:
    """TLS 1.2 with the mandatory CCM8 suite."""
    await tls.check_suite(t, t.me.url, t.me.identity.credential, "ECDHE-ECDSA-AES128-CCM8")
