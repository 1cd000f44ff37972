"""A loopback listener that greets each client and records who it was."""

import asyncio
import contextlib
import socket
import threading


@contextlib.contextmanager
def listening(context, identify=lambda ssl_object: None, new_loop=asyncio.new_event_loop):
    """Yields the port, and the list of what `identify` said of each connection."""
    seen = []

    class Greeter(asyncio.Protocol):
        def connection_made(self, transport):
            seen.append(identify(transport.get_extra_info("ssl_object")))
            transport.write(b"hello")
            transport.close()

    loop = new_loop()
    server = loop.run_until_complete(loop.create_server(Greeter, "127.0.0.1", 0, ssl=context))
    port = server.sockets[0].getsockname()[1]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield port, seen
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        server.close()
        loop.run_until_complete(asyncio.sleep(0.01))
        loop.close()


def greet(port, context, session=None, host="localhost"):
    """Connect, read the greeting, and return the suite, server certificate and session."""
    with (
        socket.create_connection(("127.0.0.1", port), 30) as raw,
        context.wrap_socket(raw, server_hostname=host, session=session) as tls,
    ):
        assert tls.recv(5) == b"hello"
        assert tls.session_reused == (session is not None)
        return tls.cipher()[0], tls.getpeercert(True), tls.session
