"""A real Prosody on loopback."""

import contextlib
import socket
import subprocess
import time
from pathlib import Path

import openadr.transports
from tests.support.environment import free_port, peer_program
from tests.support.pki import NAMES, shared_authority

VTN = "vtn.localhost"


@contextlib.contextmanager
def running_prosody(folder):
    """Yields the clients' port, the VTN's [openadr] settings, and the log."""
    program = peer_program("prosody")
    clients, components = free_port(), free_port()
    credential = shared_authority().openadr_server(NAMES)[0]
    (folder / "cert.pem").write_bytes(credential.chain_pem)
    (folder / "key.pem").write_bytes(credential.key_pem())
    (folder / "ca.pem").write_bytes(shared_authority().roots())
    (folder / "prosody.cfg.lua").write_text(f"""
        run_as_root = true
        data_path = "{folder}"
        certificates = "{folder}"
        log = {{ debug = "{folder}/log" }}
        plugin_paths = {{ "{Path(openadr.transports.__file__).parent}" }}
        modules_enabled = {{ "tls", "saslauth", "disco", "ping" }}
        modules_disabled = {{ "s2s", "offline" }}
        c2s_interfaces = {{ "127.0.0.1" }}
        c2s_ports = {{ {clients} }}
        component_interfaces = {{ "127.0.0.1" }}
        component_ports = {{ {components} }}
        c2s_stanza_size_limit = 4194304
        VirtualHost "localhost"
            authentication = "openadr"
            c2s_ssl = {{ certificate = "{folder}/cert.pem", key = "{folder}/key.pem",
                cafile = "{folder}/ca.pem", verify = {{ "peer", "fail_if_no_peer_cert" }} }}
        Component "{VTN}"
            component_secret = "secret"
            component_conflict_resolve = "kick_old"
    """)
    with open(folder / "output", "wb") as output:
        command = [program, "-F", "--config", folder / "prosody.cfg.lua"]
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 60
        for port in (clients, components):
            while True:
                assert process.poll() is None, (folder / "output").read_text()
                assert time.monotonic() < deadline
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
        xmpp = {"domain": VTN, "secret": "secret", "port": components}
        yield clients, {"xmpp": xmpp}, folder / "log"
    finally:
        process.terminate()
        process.wait(30)
