import re

import aiohttp
import pytest

from gridcore.clock import SimulatedClock
from tests.support.headend import NOON, make_head_end


@pytest.fixture
async def head_end(tmp_path):
    async with make_head_end(tmp_path, SimulatedClock(NOON)) as head_end:
        yield head_end


@pytest.fixture
def first_token(head_end):
    return head_end.folder.token_file.read_text().strip()


@pytest.fixture
async def visitor(head_end):
    """Makes clients: with a bearer token, and signed in to the pages if `signed_in`."""
    made = []

    async def make(token=None, signed_in=False):
        client = aiohttp.ClientSession(
            head_end.console_url,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            cookie_jar=aiohttp.CookieJar(unsafe=True),
        )
        made.append(client)
        csrf = ""
        if signed_in:
            page = await (await client.post("/sign-in", data={"token": token})).text()
            csrf = re.search(r'name="csrf" value="(\w+)"', page)[1]
        return client, csrf

    yield make
    for client in made:
        await client.close()


@pytest.fixture
async def api(visitor, first_token):
    client, _ = await visitor(first_token)

    async def call(line, status=None, body=None, **options):
        method, path = line.split()
        async with client.request(method, "/api/v1" + path, json=body, **options) as answer:
            assert answer.status == status if status else answer.ok, await answer.text()
            return await (answer.json() if "json" in answer.content_type else answer.text())

    call.client = client
    return call
