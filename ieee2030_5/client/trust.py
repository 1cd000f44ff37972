"""Host names in a server's certificate, which the standard leaves out and many servers have."""

import ssl
from typing import Any

from gridcore.clients.hosts import hosts_of, is_among
from gridcore.tls import ServerRefused


def check_host_names(context: ssl.SSLContext, named: set[str]) -> None:
    """Check the host name where the certificate has one; the standard's own have none.

    `named` gathers the hosts that showed one. They must do so again, or else any device's
    certificate under the same root could stand in for theirs.
    """
    judged: Any = context.sslobject_class

    class Named(judged):  # type: ignore[misc]
        def do_handshake(self) -> None:
            super().do_handshake()
            host, names = self.server_hostname, hosts_of(self.getpeercert(binary_form=True))
            if is_among(host, names):
                named.add(host)
            elif names or host in named:
                shown = ", ".join(names) or "no host"
                raise ServerRefused(
                    f"it names {shown}, not {host}; call the server by its name, or pin its LFDI"
                )

    context.sslobject_class = Named
