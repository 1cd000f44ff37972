"""Who is let in, and what each client can see."""

import secrets

from certs import Specimens
from conformance import tls
from conformance.cases import case
from conformance.sep2.certificates import chains, check_device_certificate
from conformance.sep2.documents import node_of
from conformance.sep2.server import actions
from conformance.sep2.server.context import Server
from conformance.sep2.server.mock_client import MockClient
from gridcore.identity import lfdi_of, sfdi_of, with_check_digit
from gridcore.tls import SEP2


@case("server-chain", "SEC-3", "SEC-4", "SEC-5", "SEC-6", "SEC-7", area="security")
async def server_chain(t: Server) -> None:
    """The server's chain leads to the identity's root, and fits the certificate profile."""
    identity = t.me.identity
    await tls.check_server_chain(t, t.me.url, identity.credential, identity.roots, SEP2)
    shaken = await tls.handshake(t.me.url, tls.client_context(identity.credential), 10)
    if shaken.certificate:
        check_device_certificate(t, shaken.certificate)


@case("strangers", "SEC-15", "SEC-10", area="security")
async def strangers(t: Server) -> None:
    """An EndDevice is not shown without a certificate, or to one that is not trusted."""
    href, specimens = (await t.me.device()).href, Specimens()
    await t.me.get(href, "EndDevice")
    for whom, credential in (
        ("a client with no certificate", None),
        ("a client under an unknown root", specimens.of_depth(3)),
        ("an unknown self-signed client", specimens.self_signed()),
    ):
        stranger = MockClient(t, t.me.identity, t.shared.client(credential))
        tls.check_refused(t, await stranger.request("GET", href), whom, 404)


@case(
    "COMM-004",
    *("SEC-3", "SEC-4", "SEC-10"),
    area="security",
    profiles=["csip"],
    writes=True,
    driven=True,
    seconds=240,
)
async def client_chains(t: Server) -> None:
    """Chains of 2, 3 and 4 are accepted, and chains with a forbidden extension refused."""
    specimens, href = Specimens(), t.me.follow(await t.me.root(), "EndDeviceList")
    root = t.run.scratch / f"{t.unique('root')}.pem"
    root.write_bytes(specimens.roots)
    await t.act(actions.TRUST_ROOT, file=root)
    t.cleanup.push_async_callback(t.act, actions.DISTRUST_ROOT, file=root)
    contexts = list(chains(specimens))
    for number, (_, credential, _) in enumerate(contexts[:-1]):  # so that the chain alone decides
        name = t.unique(f"chain-{number}")
        await t.act(actions.ADMIT_CERTIFICATE, name=name, lfdi=lfdi_of(credential.der).hex())
        t.shared.admitted.append(name)
    for what, credential, good in contexts:
        http, lfdi = t.shared.client(credential), lfdi_of(credential.der).hex().upper()
        if good:
            got = await t.reaches(http, lfdi)
            t.check(
                got.status == 200, f"{what}: expected 200, got {got.outcome}", got, rule="SEC-3"
            )
        else:
            got = await MockClient(t, t.me.identity, http).request("GET", href)
            tls.check_refused(t, got, what, 404)


@case("isolation", "SEC-15", "LIST-6", area="security")
async def isolation(t: Server) -> None:
    """Another client can neither list nor read this device's resources."""
    other = await t.another()
    mine = await t.me.device()
    for listed in await other.devices():
        text = f"{listed.exchange}: {other.identity.name} is shown {t.me.identity.name}'s EndDevice"
        leaked = listed["sFDI"] == mine["sFDI"]
        t.check(not leaked, text, listed.exchange, listed.mark(), rule="LIST-6")
    private = ("Registration", "DERList", "LogEventList", "SubscriptionList", "DeviceStatus")
    for href in filter(None, [mine.href, *map(mine.link, private)]):
        other.answers(await other.request("GET", href), 401, 403, 404, rule="SEC-15")


@case("BASIC-001", "SEC-11", "SEC-12", "SEC-13", "EDEV-1", area="end-device", profiles=["csip"])
async def identifiers(t: Server) -> None:
    """The EndDevice has our certificate's SFDI and LFDI, and its Registration our PIN."""
    device, known = await t.me.device(), t.me.identity.pin
    t.field_is(device, "sFDI", t.me.identity.sfdi, rule="SEC-12")
    registration = await t.me.get(t.me.follow(device, "Registration"), "Registration")
    pin = known or with_check_digit((registration.number("pIN") or 0) // 10)
    t.field_is(registration, "pIN", pin, rule="SEC-13")


@case("false-registration", "EDEV-3", area="end-device", writes=True)
async def false_registration(t: Server) -> None:
    """A device cannot register an LFDI that is another's, or malformed."""
    href, lfdi = t.me.follow(await t.me.root(), "EndDeviceList"), secrets.token_bytes(20)
    if len(await t.me.devices()) > 1:
        t.not_applicable("this identity is an aggregator's, which may register others")
    for claimed in (lfdi.hex(), "not-hex"):
        fields = {"lFDI": claimed, "sFDI": sfdi_of(lfdi), "changedTime": t.time()}
        got = await t.me.send("POST", href, "EndDevice", fields)
        t.me.answers(got, 400, 401, 403, 404, 405, 409, 501)


@case("sfdi-filter", "EDEV-4", area="end-device")
async def sfdi_filter(t: Server) -> None:
    """EndDeviceList can be filtered by sFDI."""
    href, own = t.me.follow(await t.me.root(), "EndDeviceList"), t.me.identity.sfdi
    for sfdi, count in ((own, 1), (with_check_digit(own // 10 + 1), 0)):
        page = node_of(got := await t.me.request("GET", f"{href}?sFDI={sfdi}"))
        held = page is not None and len(page.items) == count
        judge = t.check if page and page["@schemaVer"] else t.should  # only 2023 lists the filter
        judge(held, f"{got}: expected {count} EndDevice", got)
