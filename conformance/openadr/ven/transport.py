"""TLS, pushes, XMPP and signatures."""

import ssl

from cryptography import x509

from conformance import tls
from conformance.openadr import payloads as p
from conformance.openadr.certificates import Issuer, check_key, common_name
from conformance.openadr.documents import Doc, service_of
from conformance.openadr.party import ECC_SUITE, HOUR, PULL, RSA_SUITE, describe, over, signed
from conformance.openadr.ven.context import Ven


async def _returns(t: Ven, context: ssl.SSLContext, what: str, rule: int) -> None:
    await t.mock.listen(context)
    t.from_now()
    await t.receive("oadrPoll", rule, what=f"a poll {what}", extra=4 * t.mock.poll_seconds)


@over(PULL, "cipher-suites", 67, area="security")
async def cipher_suites(t: Ven) -> None:
    """It connects when only TLS 1.2 and the profile's two suites are on offer."""
    try:
        await _returns(t, t.mock.context(f"{ECC_SUITE}:{RSA_SUITE}"), "with those suites", 67)
    finally:
        await t.mock.listen(t.mock.context())


@over(PULL, "bad-vtn", 68, 516, area="security")
async def bad_vtn(t: Ven) -> None:
    """It sends nothing to a VTN under an unknown root or with an expired certificate."""
    host, mock = t.options.host, t.mock
    for what, credential, rule in (
        ("is under an unknown root", Issuer(host).issue(host), 68),
        ("has expired", mock.issuer.issue(host, -60), 516),
    ):
        await t.quiet()
        await mock.listen(tls.server_context([credential], mock.roots))
        t.from_now()
        await t.sleep_until(t.now() + t.paced(10) + 2 * mock.poll_seconds)
        for doc in mock.heard[t.mark :][:1]:
            t.holds(False, f"{doc.name} went to a VTN whose certificate {what}", doc, rule)
        await _returns(t, mock.context(), "once the certificate is good again", rule)


@over(("push",), "bad-pushes", 33, 67, 68, 516, area="security")
async def bad_pushes(t: Ven) -> None:
    """It takes pushes only from a good certificate, and only valid ones."""
    issuer, host = t.shared.issuer, t.options.host
    body = t.mock.sealed(p.payload("oadrRegisterReport", p.request_id(), p.ven(t.ven_id)))
    t.answered(await t.push(body, issuer.vtn[0]), "oadrRegisteredReport", rule=68)
    for whom, credential, rule in (
        ("no certificate", None, 68),
        ("an unknown root", Issuer(host).issue(host), 68),
        ("an expired certificate", issuer.issue(host, -60), 516),
    ):
        told = await t.push(body, credential)
        t.holds(not told.code.startswith("2"), f"a push with {whom} was served", told, rule)
    told = await t.push(p.payload("oadrCreateReport"), issuer.vtn[0])
    refused = told.code == "459" or (told.exchange and told.exchange.status == 406)
    t.holds(refused, f"expected 406 or 459 for an invalid payload, got {describe(told)}", told, 33)
    address = t.mock.registration["oadrTransportAddress"]
    shaken = await tls.handshake(address, tls.client_context(issuer.vtn[0]), t.options.timeout)
    text = f"it chose {shaken.suite or shaken.error}, not a suite of the profile"
    if t.check(shaken.suite in (ECC_SUITE, RSA_SUITE), text, rule="OADR-67"):
        check_key(t, shaken.certificate, "the VEN's server")


@over(("xmpp",), "stanzas", 515, area="transport")
async def stanzas(t: Ven) -> None:
    """It logs in under its certificate's name, announces itself, and discovers the services."""
    if (stream := t.mock.stream) is None or not stream.certificate:
        t.fail("the VEN did not log in by certificate")
    name = common_name(x509.load_der_x509_certificate(stream.certificate))
    t.check(stream.user.lower() == name.lower(), f"its user name is {stream.user}, not {name}")
    t.field_is(t.mock.registration, "oadrTransportAddress", stream.jid)
    await t.awaited(lambda: any(doc.name == "presence" for doc in stream.others), "presence")
    for doc in t.mock.heard:
        to = doc.exchange.target.partition(".")[0] if doc.exchange else ""
        t.holds(
            to == service_of(doc.name).lower(),
            f"{doc.name} went to {to}, which discovery did not give",
            doc,
        )


@over(("xmpp",), "ping", 515, area="transport", needs=["xmpp-ping"], seconds=10 * HOUR)
async def ping(t: Ven) -> None:
    """It pings its server."""
    if (stream := t.mock.stream) is None:
        t.fail("the VEN did not log in over XMPP")

    def pinged() -> bool:
        return any(doc.one("./ping").namespace == "urn:xmpp:ping" for doc in stream.others)

    await t.awaited(pinged, "an XMPP ping", extra=t.run.number("ping"))


@over(PULL, "signatures", 514, area="security", needs=["signatures", "events"])
async def signatures(t: Ven) -> None:
    """It signs, and ignores what is unsigned, altered or stale."""
    mock, own = t.mock, t.shared.issuer.vtn[0]
    (entry,) = await t.distribute(t.event(), rule=514)
    for doc in (mock.registration, entry):
        t.check_signature(doc, doc.certificate)
    events = {what: t.event(3 * HOUR) for what in ("unsigned", "altered", "day-old")}
    await t.deliver(t.distribution(events["unsigned"]))
    await t.deliver(signed(t.distribution(events["altered"]), own).replace(b">req-", b">other-"))
    await t.deliver(signed(t.distribution(events["day-old"]), own, t.now() - 86_400))
    await t.quiet()
    for what, event in events.items():
        entry = t.entries().get(event.id, Doc(None))
        t.holds(entry.code != "200", f"it accepted an event that is {what}", entry)
