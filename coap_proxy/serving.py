"""What every CoAP server here needs: a port of its own, and a bound on uploads."""

import socket
from typing import Any

from aiocoap import Code, Context, Message
from aiocoap.transports.oscore import OSCOREAddress
from aiocoap.util import socknumbers

from coap_proxy.errors import SettingsError


async def listen(site: Any, host: str, port: int) -> tuple[Context, int]:
    """Serve on UDP, and return the port that was bound."""
    try:
        # aiocoap sets SO_REUSEPORT, and would share a port that is taken without a word.
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((host, port))
            host, port = probe.getsockname()[:2]
        context = await Context.create_server_context(site, (host, port), transports=["udp6"])
    except (OSError, OverflowError) as error:
        raise SettingsError(
            f"cannot serve CoAP on {host}:{port} ({error}); choose another address or port"
        ) from None
    # Linux reports one client's closed port on the next send to any client, and aiocoap would
    # drop that one. Without ICMP reports, a lost observer ends when its retransmissions do.
    transport = context.request_interfaces[0].token_interface.message_interface.transport
    bound = transport.get_extra_info("socket")
    bound.setsockopt(socket.IPPROTO_IP, socknumbers.IP_RECVERR, 0)
    bound.setsockopt(socket.IPPROTO_IPV6, socknumbers.IPV6_RECVERR, 0)
    return context, port


def failure(code: Code, reason: str) -> Message:
    return Message(code=code, payload=reason.encode(errors="replace")[:512], max_age=0)


class RequestGuard:
    """Refuses oversized and, if asked, unprotected requests before they reach a site."""

    def __init__(self, site: Any, max_body: int, *, require_oscore: bool = False) -> None:
        self._site = site
        self._max_body = max_body
        self._require_oscore = require_oscore

    async def render_to_pipe(self, pipe: Any) -> None:
        request = pipe.request
        size = len(request.payload) + (request.opt.block1.start if request.opt.block1 else 0)
        if self._require_oscore and not isinstance(request.remote, OSCOREAddress):
            pipe.add_response(failure(Code.UNAUTHORIZED, "OSCORE is required"), is_last=True)
        elif max(size, request.opt.size1 or 0) > self._max_body:
            refusal = Message(code=Code.REQUEST_ENTITY_TOO_LARGE, size1=self._max_body)
            pipe.add_response(refusal, is_last=True)
        else:
            await self._site.render_to_pipe(pipe)
