"""HTTP, XMPP, TLS, signatures and 2.0a."""

from conformance import tls
from conformance.cases import case
from conformance.openadr import payloads as p
from conformance.openadr import xmpp
from conformance.openadr.certificates import check_key, common_name
from conformance.openadr.documents import Doc
from conformance.openadr.party import ECC_SUITE, PULL, RSA_SUITE, describe, over, signed
from conformance.openadr.rules import named
from conformance.openadr.vtn.context import Vtn
from gridcore.identity import Identity
from gridcore.tls import OPENADR


def _query() -> bytes:
    return p.payload("oadrQueryRegistration", p.request_id())


@case("reachable", *named(404, 511), area="transport", stage="first")
async def reachable(t: Vtn) -> None:
    """A query at the standard path is answered in OpenADR."""
    t.answered(await t.send(_query()), "oadrCreatedPartyRegistration", rule=404)


@case("bad-requests", *named(33, 53, 511), area="transport")
async def bad_requests(t: Vtn) -> None:
    """A wrong method, service or content type draws its HTTP status."""
    url = f"{t.url}/EiRegisterParty"
    for method, to, kind, status, rule in (
        ("PUT", url, "application/xml", 501, 33),
        ("POST", f"{t.url}/EiNothing", "application/xml", 404, 511),
        ("POST", url, "text/plain", 406, 53),
    ):
        got = t.record(await t.http.request(method, to, {"Content-Type": kind}, _query()))
        text = f"{got} as {kind}: expected {status}, got {got.outcome}"
        t.check(got.status == status, text, got, rule=f"OADR-{rule}")


@case("http-forms", *named(53, 511), area="transport")
async def http_forms(t: Vtn) -> None:
    """An equivalent path and a charset are taken, and an answer is compressed on request."""
    name = "oadrCreatedPartyRegistration"
    t.answered(await t.send(_query(), url=f"{t.url}/%45iRegisterParty"), name, rule=511)
    fields = {"Content-Type": "application/xml; charset=utf-8", "Accept-Encoding": "gzip"}
    told = await t.send(_query(), headers=fields)
    if t.answered(told, name, rule=53) and told.exchange:
        coding = told.exchange.theirs.header("Content-Encoding")
        text = f"asked for gzip, got Content-Encoding {coding or 'none'}"
        t.check(coding == "gzip", text, told.exchange, "Content-Encoding", rule="OADR-53")


@over(("pull", "xmpp"), "invalid-payload", 33, area="transport", writes=False)
async def invalid_payload(t: Vtn) -> None:
    """What the schema refuses draws 406, bad-request or 459."""
    told = await t.ask("oadrQueryRegistration")  # harmless to a VTN that takes it
    refused = told.code == "459" or (told.exchange and told.exchange.status == 406)
    t.holds(refused, f"expected 406 or 459 for an invalid payload, got {describe(told)}", told)


@case("cipher-suites", *named(67, 68), area="security")
async def cipher_suites(t: Vtn) -> None:
    """Both suites work, each with a good certificate, and one of them is preferred."""
    for suite in (ECC_SUITE, RSA_SUITE, tls.ANY_SUITE):
        context = tls.client_context(t.credential, suite)
        shaken = await tls.handshake(t.url, context, t.options.timeout)
        wanted = (ECC_SUITE, RSA_SUITE) if suite == tls.ANY_SUITE else (suite,)
        text = f"expected TLS 1.2 with {' or '.join(wanted)}; got {shaken.suite or shaken.error}"
        if t.check(shaken.suite in wanted, text, rule="OADR-67"):
            check_key(t, shaken.certificate, "the VTN")


@case("server-chain", *named(68), area="security")
async def server_chain(t: Vtn) -> None:
    """The VTN's chain leads to the identity's root."""
    await tls.check_server_chain(t, t.url, t.credential, t.shared.identity.roots, OPENADR)


@case("strangers", *named(68, 517), area="security")
async def strangers(t: Vtn) -> None:
    """No service without a certificate, or for one under an unknown root."""
    for whom, credential in (
        ("a VEN with no certificate", None),
        ("a VEN under an unknown root", t.shared.issuer.issue("stranger")),
    ):
        told = await t.send(_query(), by=await t.client(credential))
        assert told.exchange
        tls.check_refused(t, told.exchange, whom)


@case(
    "expiry",
    *named(516),
    area="security",
    needs=["more-vens"],
    writes=True,
    driven=True,
    seconds=600,
)
async def expiry(t: Vtn) -> None:
    """A certificate that was served is refused once it has expired."""
    end = t.now() + t.paced(120)
    _, credential = await t.admit(t.paced(120))

    async def served() -> bool:
        return (await t.send(_query(), by=await t.client(credential))).code == "200"

    if not await t.eventually(served, 60, t.paced(5)):
        t.skip("the certificate was not served even before it expired")
    await t.sleep_until(end + t.skew + 1)
    told = await t.send(_query(), by=await t.client(credential))
    assert told.exchange
    tls.check_refused(t, told.exchange, "a VEN whose certificate has expired")


@over(PULL, "signatures", 514, area="security", needs=["signatures", "more-vens"], driven=True)
async def signatures(t: Vtn) -> None:
    """Answers are signed; what is unsigned, altered or stale is not served."""
    _, own = await t.enrol(signatures="required")
    client = await t.client(own)

    async def served() -> bool:
        return (await t.send(signed(_query(), own), by=client)).code == "200"

    await t.awaited(served, "an answer to a signed query")
    shaken = await tls.handshake(t.url, tls.client_context(own), t.options.timeout)
    t.check_signature(await t.send(signed(_query(), own), by=client), shaken.certificate)
    for what, body in (
        ("unsigned", _query()),
        ("altered", signed(_query(), own).replace(b">req-", b">other-")),
        ("day-old", signed(_query(), own, t.now() - 86_400)),
    ):
        told = await t.send(body, by=client)
        t.holds(not told.code.startswith("2"), f"a query that is {what} was served", told)


@over(("xmpp",), "stanzas", 507, 515, area="transport")
async def stanzas(t: Vtn) -> None:
    """The JID is the certificate's name, ping is answered, and VENs cannot reach each other."""
    assert t.stream
    await t.join()
    user, _, domain = t.stream.jid.partition("/")[0].partition("@")
    name = common_name(t.credential.certificate).lower()
    t.check(user == name, f"expected the user name {name}, got {user}", rule="OADR-515")
    about = await t.discover(t.stream, "info")
    features = [xmpp.attribute(feature, "var") for feature in about.all("feature")]
    t.holds(xmpp.FEATURE in features, f"discovery lacks the feature {xmpp.FEATURE}", about, 515)
    ping = await t.stream.ask(domain, b"<ping xmlns='urn:xmpp:ping'/>", t.options.timeout, "get")
    t.check(ping.status == 200, f"ping drew {ping.outcome}", ping, rule="OADR-515")
    polled = await t.ask("oadrPoll", p.ven(t.ven_id))
    t.advise(polled.code != "200", "oadrPoll was served over XMPP", polled, 507)
    if t.run.supports("more-vens") and t.options.driver:
        other = await t.log_in((await t.enrol())[1])
    elif len(t.options.identities) > 1:
        other = await t.log_in(Identity.load(t.options.identities[1]).credential)
    else:
        t.skip("give a second --identity, to show that VENs are kept apart")
    sent = await other.ask(t.stream.jid, _query(), t.options.timeout)
    arrived = [doc for doc in t.heard if doc.name == "oadrQueryRegistration"]
    t.check(not arrived, "a stanza of one VEN reached another", sent, rule="OADR-515")


@over(PULL, "profile-a", 7, 113, 506, area="events", needs=["more-vens"], driven=True)
async def profile_a(t: Vtn) -> None:
    """A 2.0a VEN gets its event in 2.0a, with one SIMPLE signal and its currentValue."""
    name, credential = await t.enrol("2.0a")
    client, url = await t.client(credential), t.url.removesuffix("/2.0b") + "/EiEvent"
    await t.publish(event := t.event(target=p.ven(name)), to=name)

    async def fetch() -> Doc | None:
        asked = p.payload_a("oadrRequestEvent", t.event_request(ven_id=name))
        listed = await t.send(asked, by=client, url=url)
        return listed if listed.event(event.id) else None

    listed = await t.awaited(fetch, "the event at the 2.0a path", 506)
    t.holds(listed.namespace == p.OADR_A, "the answer is not 2.0a", listed, 506)
    signals = listed.event(event.id).all("eiEventSignal")
    names = [signal["signalName"].upper() for signal in signals]
    t.holds(names == ["SIMPLE"], f"expected one SIMPLE signal, got {names}", listed, 7)
    t.holds(listed.one("currentValue"), "currentValue is missing", listed, 113)
