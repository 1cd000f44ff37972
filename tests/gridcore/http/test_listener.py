import asyncio
import base64
import contextlib
import functools
import gzip
import itertools
import random
from urllib.parse import quote

import pytest

from gridcore.errors import TielineError
from gridcore.http import Answer, Listener, PlainRequest, ProxySettings, plain, read_body
from gridcore.identity import lfdi_of
from gridcore.limits import ServerLimits
from gridcore.store import StoreUnavailableError
from tests.support.pki import shared_authority

GET = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"


class Sizes:
    """Says what it was sent, and notes whether aiohttp read the request."""

    def __init__(self, limits):
        self.limits, self.requests = limits, []

    def takes(self, request):
        return True

    async def answer(self, request, peer):
        if request.path == "/away":
            raise StoreUnavailableError("secret path")
        if request.path == "/broken":
            raise KeyError("secret")
        if request.path == "/slow":
            await asyncio.sleep(0.1)
        body = await read_body(request, self.limits)
        self.requests.append((request, body))
        return Answer(200, f"{len(body)} bytes from {peer and peer.lfdi.hex()}".encode())


@pytest.fixture(params=["plain", "aiohttp"])
def listening(request):
    return functools.partial(serving, plain=request.param == "plain")


@contextlib.asynccontextmanager
async def serving(proxy=None, *, plain, **bounds):
    limits = ServerLimits(**bounds)
    sizes = Sizes(limits)
    listener = Listener(sizes.answer, None, limits, proxy=proxy, plain=sizes if plain else None)
    listener.requests = sizes.requests
    await listener.bind("127.0.0.1", 0)
    await listener.serve()
    try:
        yield listener
    finally:
        await listener.close()


async def exchange(listener, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
    writer.write(request.replace(b"Host: x\r\n", b"Host: x\r\nConnection: close\r\n"))
    answer = await asyncio.wait_for(reader.read(4096), 30)
    writer.close()
    return answer.decode()


def post(body, headers=b""):
    return b"POST / HTTP/1.1\r\nHost: x\r\n%bContent-Length: %d\r\n\r\n%b" % (
        headers,
        len(body),
        body,
    )


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (post(b"x" * 1000), 200),
        (post(b"x" * 1001), 413),
        (post(gzip.compress(b"x" * 100_000), b"Content-Encoding: gzip\r\n"), 413),
        (post(b"not gzip", b"Content-Encoding: gzip\r\n"), 400),
        (post(b"x" * 10)[:-5], 408),
        (b"BREW / HTTP/1.1\r\nHost: x\r\n\r\n", 501),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
    ],
    ids=["at the limit", "over it", "over it unzipped", "bad gzip", "slow", "method", "no host"],
)
async def test_a_request_out_of_bounds_gets_its_own_status(listening, request_bytes, status):
    async with listening(body_bytes=1000, body_seconds=0.3) as listener:
        assert f" {status} " in (await exchange(listener, request_bytes)).splitlines()[0]


async def test_a_client_that_never_finishes_its_headers_is_dropped(listening):
    async with listening(header_seconds=0.1) as listener:
        assert await exchange(listener, b"GET / HTTP/1.1\r\nHo") == ""


async def test_a_database_outage_is_a_503_that_gives_nothing_away(listening):
    async with listening() as listener:
        answer = await exchange(listener, GET.replace(b"/ ", b"/away ", 1))
    assert " 503 " in answer
    assert "Retry-After: 5" in answer
    assert "secret" not in answer


async def test_a_client_over_its_rate_is_told_to_wait(listening):
    async with listening(requests_per_second=0.01) as listener:
        answers = [(await exchange(listener, GET)).split()[1] for _ in range(2)]
    assert answers == ["200", "429"]


async def test_a_connection_past_the_limit_is_turned_away(listening):
    async with listening(connections=1) as listener:
        reader, first = await asyncio.open_connection("127.0.0.1", listener.port)
        first.write(GET)
        assert b" 200 " in await reader.readline()
        assert " 503 " in await exchange(listener, GET)
        first.close()


@pytest.mark.parametrize("spelling", ["rfc9440", "escaped pem"])
@pytest.mark.parametrize(("proxies", "believed"), [("127.0.0.0/8", True), ("127.9.9.9", False)])
async def test_a_forwarded_certificate_counts_only_from_a_proxy(
    listening, spelling, proxies, believed
):
    issued = shared_authority().issue_device("behind-a-proxy")
    value = {
        "rfc9440": b":%b:" % base64.b64encode(issued.der),
        "escaped pem": quote(issued.credential.chain_pem).encode(),
    }[spelling]
    async with listening(ProxySettings(addresses=(proxies,))) as listener:
        answer = await exchange(listener, post(b"", b"Client-Cert: %b\r\n" % value))
    assert answer.endswith(f"from {lfdi_of(issued.der).hex() if believed else None}")


async def test_a_port_in_use_is_named(listening):
    async with listening() as listener:
        with pytest.raises(TielineError, match=f"port {listener.port}: it is in use"):
            await Listener(None, None, ServerLimits()).bind("127.0.0.1", listener.port)


async def test_a_failure_is_a_500_that_gives_nothing_away(listening):
    async with listening() as listener:
        answer = await exchange(listener, GET.replace(b"/", b"/broken", 1))
    assert " 500 " in answer.splitlines()[0] and "secret" not in answer


async def test_requests_are_answered_in_order_however_they_are_cut(listening):
    sent = [post(b"a"), post(b"bb").replace(b"/", b"/slow", 1), post(b"ccc"), post(b"dddd")]
    ends = list(itertools.accumulate(map(len, sent)))
    for cuts in ([], ends, [end - 1 for end in ends], [ends[0], ends[1], ends[1] + 9]):
        async with listening() as listener:
            reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
            for start, end in itertools.pairwise([0, *cuts, None]):
                writer.write(b"".join(sent)[start:end])
                await asyncio.sleep(0.02)
            answers = [await asyncio.wait_for(reader.readuntil(b" bytes"), 30) for _ in sent]
            assert [answer[-7:-6] for answer in answers] == [b"1", b"2", b"3", b"4"]
            assert listener.open_connections == 1
            writer.close()


async def test_an_idle_connection_is_closed(listening):
    async with listening(idle_seconds=0.1) as listener:
        reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
        writer.write(GET)
        assert (await asyncio.wait_for(reader.read(), 30)).endswith(b"0 bytes from None")
        writer.close()


async def test_a_request_under_way_is_finished_before_the_port_closes(listening):
    async with listening() as listener:
        reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
        writer.write(GET)
        await reader.readuntil(b"None")
        writer.write(GET.replace(b"/", b"/slow", 1))
        await asyncio.sleep(0.03)
    assert (await asyncio.wait_for(reader.read(), 30)).endswith(b"0 bytes from None")
    writer.close()


async def test_a_plain_request_is_read_as_aiohttp_reads_it():
    chance, taken = random.Random(1), 0
    pieces = [
        *(
            b" ",
            b"\t",
            b"\r",
            b"\n",
            b"\r\n",
            b":",
            b"%41",
            b"?",
            b"#",
            b"/",
            b"/..",
            b"\0",
            b"\xe9",
        ),
        *(b"0", b"+", b"-", b"a", b"\r\nContent-Length: 2", b"\r\nTransfer-Encoding: chunked"),
        *(b"\r\nhost: y", b"\r\nAccept: */*", b"\r\nConnection: upgrade"),
    ]
    async with serving(plain=False) as careful:
        for _ in range(3000):
            data = (
                b"PUT /a/b?l=1 HTTP/1.1\r\nHost: x\r\nAccept: a/b\r\nContent-Length: 3\r\n\r\nabc"
            )
            for _ in range(chance.randint(1, 2)):
                at = chance.randrange(len(data))
                data = data[:at] + chance.choice(pieces) + data[at + chance.randint(0, 1) :]
            if (ours := plain.parse(data)) is None or ours.size != len(data):
                continue
            reader, writer = await asyncio.open_connection("127.0.0.1", careful.port)
            writer.write(data)
            assert b" 200 " in await asyncio.wait_for(reader.readline(), 30), data
            writer.close()
            theirs, body = careful.requests.pop()
            for part in ("method", "raw_path", "path", "headers"):
                assert getattr(ours, part) == getattr(theirs, part), data
            assert ours.body == body
            taken += 1
    assert taken > 150


async def test_aiohttp_takes_over_at_the_first_request_that_is_not_plain():
    chunked = b"POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"
    async with serving(plain=True) as listener:
        reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
        for request in (post(b"a"), chunked, post(b"a")):
            writer.write(request)
            await asyncio.wait_for(reader.readuntil(b"1 bytes from None"), 30)
        writer.close()
    kinds = [isinstance(request, PlainRequest) for request, _ in listener.requests]
    assert (kinds, listener.answered, listener.open_connections) == (
        [True, False, False],
        {200: 3},
        0,
    )
