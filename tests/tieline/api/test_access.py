import re
import ssl

import aiohttp
import pytest

from gridcore.clock import SimulatedClock
from tests.support.headend import NOON, enroll, make_head_end
from tieline.server.operator_port import ROUTES
from tieline.services import audit

OPEN = {("GET", "/healthz"), ("GET", "/sign-in"), ("POST", "/sign-in"), ("GET", "/static/{name}")}


async def ask(client, route, csrf=""):
    path = re.sub(r"{\w+}", "home", route.path)
    sent = {"data": {"csrf": csrf}} if route.is_page else {"json": {}}
    options = {} if route.method == "GET" else sent
    async with client.request(route.method, path, allow_redirects=False, **options) as answer:
        return answer.status, answer.headers.get("Location", "")


async def test_every_route_refuses_a_caller_with_no_valid_token(head_end, visitor):
    revoked = await head_end.operator.create_token("old", "operator")
    former, csrf = await visitor(revoked, signed_in=True)
    await head_end.operator.revoke_token("old")
    assert {(r.method, r.path) for r in ROUTES if r.needs == "nothing"} == OPEN
    for client in ((await visitor())[0], (await visitor("guess"))[0], former):
        for route in ROUTES:
            if (route.method, route.path) not in OPEN:
                status, location = await ask(client, route, csrf)
                assert (status, location[:8]) == (
                    (303, "/sign-in") if route.is_page else (401, "")
                ), route


async def test_every_write_refuses_a_read_only_token(head_end, visitor):
    client, csrf = await visitor(await head_end.operator.create_token("r", "read"), signed_in=True)
    writes = [r for r in ROUTES if r.method != "GET" and r.path not in ("/sign-in", "/sign-out")]
    assert len(writes) > 25
    for route in writes:
        assert (await ask(client, route, csrf))[0] == 403, route
    assert (
        (await client.get("/api/v1/devices")).status == (await client.get("/devices")).status == 200
    )


async def test_a_households_token_opens_its_own_page_and_nothing_else(head_end, visitor):
    await enroll(head_end, "home")
    token = await head_end.operator.create_token("family", "household", "home")
    client, csrf = await visitor(token, signed_in=True)
    for route in ROUTES:
        if (route.method, route.path) not in OPEN and route.path != "/sign-out":
            assert (await ask(client, route, csrf))[0] == (200 if route.path == "/home" else 403), (
                route
            )
    await head_end.operator.remove("home")
    assert (await client.get("/home", allow_redirects=False)).status == 303


async def test_no_form_is_taken_from_another_site(head_end, visitor, first_token):
    client, csrf = await visitor(first_token, signed_in=True)
    _, of_another_session = await visitor(first_token, signed_in=True)
    for route in ROUTES:
        if route.is_page and route.method == "POST" and route.path != "/sign-in":
            for wrong in ("", of_another_session):
                assert (await ask(client, route, wrong))[0] == 403, route
    form = {"csrf": csrf, "action": "group", "name": "g"}
    assert (
        await client.post("/groups", data=form, headers={"Sec-Fetch-Site": "cross-site"})
    ).status == 403
    assert await head_end.operator.groups() == []
    client.headers.clear()
    assert (await client.post("/api/v1/groups", json={"name": "g"})).status == 401
    assert (await client.post("/groups", data=form)).status == 200


@pytest.mark.parametrize(
    ("wanted", "sent_to"), [("/events", "/events"), ("//example.net", "/"), ("/\\x", "/")]
)
async def test_signing_in_leads_only_to_our_own_pages(visitor, first_token, wanted, sent_to):
    client, _ = await visitor()
    answer = await client.get(
        "/sign-in", params={"token": first_token, "next": wanted}, allow_redirects=False
    )
    assert answer.headers["Location"] == sent_to


async def test_tokens_are_stored_hashed_and_a_revoked_first_one_stays_revoked(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        first = head_end.folder.token_file.read_text().strip()
        second = await head_end.operator.create_token("second", "operator")
        await head_end.operator.revoke_token("operator")
    stored = b"".join(path.read_bytes() for path in tmp_path.glob("tieline.db*"))
    assert first.encode() not in stored
    assert second.encode() not in stored
    async with (
        make_head_end(tmp_path) as head_end,
        aiohttp.ClientSession(head_end.console_url) as client,
    ):
        for token, status in ((first, 401), (second, 200)):
            answer = await client.get(
                "/api/v1/groups", headers={"Authorization": f"Bearer {token}"}
            )
            assert answer.status == status


async def test_the_audit_log_holds_what_was_changed_and_nothing_that_was_refused(head_end, api):
    await api("POST /devices", body={"name": "home", "pin": "111115"})
    await api("POST /devices", 409, {"name": "home"})
    await api("GET /devices")
    (entry,) = await head_end.operator.read(lambda db: audit.entries(db, 10))
    assert (entry.actor, entry.action) == ("token operator", "POST /api/v1/devices")
    assert "name='home'" in entry.detail
    assert "111115" not in entry.detail


def test_beyond_loopback_the_console_needs_tls_or_a_proxy(tmp_path):
    from tieline.server.operator_port import console_tls

    def tls(**tables):
        return console_tls(make_head_end(tmp_path, **tables).folder)

    assert tls() is None
    assert isinstance(tls(server={"console_host": "0.0.0.0"}), ssl.SSLContext)
    assert tls(server={"console_host": "0.0.0.0"}, proxy={"addresses": ["127.0.0.9"]}) is None


async def test_the_console_is_served_over_tls_with_the_operators_certificate(tmp_path):
    tls = {"console": {"cert": "pki/server/openadr-ecc.pem"}}
    async with make_head_end(tmp_path, SimulatedClock(NOON), tls=tls) as head_end:
        assert head_end.console_url.startswith("https://127.0.0.1:")
        trust = ssl.create_default_context(cafile=tmp_path / "pki" / "ca.pem")
        async with aiohttp.ClientSession() as client:
            assert (await client.get(head_end.console_url + "/healthz", ssl=trust)).status == 200
