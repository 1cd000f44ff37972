"""Whether the server's certificate is for the host that was called."""

import ipaddress
import ssl
from typing import Any

from gridcore.tls import ServerRefused


def _matches(kind: str, name: str, host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        host, name = host.lower().rstrip("."), name.lower()
        return kind == "DNS" and name in (host, "*." + host.partition(".")[2])
    return kind == "IP Address" and ipaddress.ip_address(name.strip()) == address


def check_host_names(context: ssl.SSLContext, named: set[str]) -> None:
    """Check the host name where the certificate has one; the standard's own have none.

    `named` gathers the hosts that showed one. They must do so again, or else any device's
    certificate under the same root could stand in for theirs.
    """
    judged: Any = context.sslobject_class

    class Named(judged):  # type: ignore[misc]
        def do_handshake(self) -> None:
            super().do_handshake()
            host, others = self.server_hostname, self.getpeercert().get("subjectAltName", ())
            names = [(kind, name) for kind, name in others if kind in ("DNS", "IP Address")]
            if any(_matches(kind, name, host) for kind, name in names):
                named.add(host)
            elif names or host in named:
                shown = ", ".join(name.strip() for _, name in names) or "no host"
                raise ServerRefused(
                    f"it names {shown}, not {host}; call the server by its name, or pin its LFDI"
                )

    context.sslobject_class = Named
