"""Third-party clients, with their own TLS settings, accept the server certificates."""

import asyncio

from gridcore.identity import Identity
from gridcore.tls import ServerTls
from tests.support.environment import peer_module
from tests.support.openleadr_ven import openleadr_ven
from tests.support.pki import NAMES, shared_authority
from tests.support.tls import greet, listening


def test_py20305_connects_over_ccm8(tmp_path):
    theirs, authority = peer_module("py20305.client.tls"), shared_authority()
    authority.issue_device("d").write(tmp_path)
    device, server = Identity.load(tmp_path), authority.sep2_server(NAMES)
    context = theirs.create_ssl_context(theirs.TlsConfig(device.cert, device.key, device.ca))
    with listening(ServerTls.sep2(server, authority.roots()).context) as (port, _):
        assert greet(port, context)[:2] == ("ECDHE-ECDSA-AES128-CCM8", server.der)


def test_openleadr_connects_with_a_mandatory_suite(tmp_path):
    authority = shared_authority()
    authority.issue_ven("v", "rsa").write(tmp_path)
    ven = Identity.load(tmp_path)
    client = openleadr_ven(ven, "https://localhost")

    async def their_context():
        await client._ensure_client_session()
        async with client.client_session as session:
            return session.connector._ssl

    context = asyncio.run(their_context())
    tls = ServerTls.openadr(authority.openadr_server(NAMES), authority.roots())
    with listening(tls.context, tls.peer) as (port, seen):
        assert greet(port, context)[0] == "ECDHE-ECDSA-AES128-SHA256"
    assert seen[0].fingerprint == ven.fingerprint
