"""The standard's table of resources, and who may do what with each."""

import csv

import pytest

from tests.support.environment import shared
from tests.support.sep2 import configured, xml
from tests.support.sep2_content import crawl, furnish, writable

METHODS = ("GET", "HEAD", "PUT", "POST", "DELETE")
# A subscriber hosts these, so no link leads to them.
UNLINKED = {"NotificationList": "/ntfy", "Notification": "/ntfy/1"}


@pytest.mark.rule(
    "HTTP-1", "HTTP-2", "HTTP-3", "HTTP-5", "HTTP-6", "HTTP-7", "HTTP-8", "HTTP-15", "DCAP-1"
)
@pytest.mark.rule("LIST-1", "LIST-3", "LIST-4", "LIST-5", "LIST-8", "EDEV-5", "NET-1", "RSP-4")
@pytest.mark.rule("MTR-1", "PRICE-1", "BILL-1", "ED-3", "ED-4", "ED-5", "ED-7", "ED-8", "TYPE-8")
@pytest.mark.parametrize("edition", ["2018", "2023"])
async def test_every_resource_of_the_table(site, edition):
    with shared("standards/ieee2030_5_resources.csv").open() as table:
        rows = list(csv.DictReader(table))
    home = await site.join("home", edition=edition)
    found = await furnish(site, "home", home)
    older = await crawl(site.client(home.identity, headers={"Accept": "*/*; level=-S1"}))
    deprecated = {n for n in older.values() if n.startswith("Active") or n == "CurrentDERProgram"}
    assert deprecated.isdisjoint(found.values()) == (edition == "2023")
    if edition == "2023":
        modes = {"defaultsResponded": "01", "modesResponded": "00", "modesResponded2": "00"}
        default = await home.get("/derp/1/dderc")
        subject = {"mRID": default["mRID"], "@replyTo": "/rsps/1/rsp"}
        answer = await home.respond(subject, 1, "DefaultDERControlResponse", **modes)
        found[answer.location] = (await home.get(answer.location)).tag
    published_last = sorted((older | found).items(), key=lambda pair: "-" not in pair[0])
    places = {name: href for href, name in published_last if "/sdev/" not in href} | UNLINKED
    places["EndDevice"] = home.edev
    for row in rows:
        name = row["resource"]
        if row["edition"] > edition and not name.startswith("Active"):
            assert name not in places
            continue
        href = places[name]
        allowed = (await home.request("OPTIONS", href)).headers["Allow"].split(", ")
        for method in METHODS:
            assert method in allowed or row[method] != "M", (name, method)
            assert method not in allowed or row[method] != "E", (name, method)
            if method not in allowed:
                answer = await home.request(method, href)
                assert (answer.status, answer.headers["Allow"]) == (405, ", ".join(allowed))
        if name in UNLINKED:
            continue
        got, head = await home.request("GET", href), await home.request("HEAD", href)
        assert got.node.tag == row["root_element"]
        assert (head.status, head.body) == (200, b"")
        assert int(head.headers["Content-Length"]) == len(got.body)
        if row["item_type"]:
            total = int(got.node["@all"])
            assert total > 0, name
            for query, results in [("", 1), ("?l=0", 0), (f"?s={total}", 0), ("?l=99", total)]:
                page = await home.get(href + query)
                assert (int(page["@all"]), len(page.items)) == (total, results), name
            assert await home.status(f"{href}?l=-1") == 400
        elif row["PUT"] == "M":
            await home.put(href, got.body)
    for name in [row["resource"] for row in rows if row["DELETE"] == "M"]:
        assert (await home.request("DELETE", places[name])).status == 204
        assert await home.status(places[name]) == 404


@configured(limits={"requests_per_second": 0})
@pytest.mark.rule("SEC-15", "SEC-16", "SEC-17", "LIST-6", "MUP-8", "CSIP-2")
async def test_every_role_against_every_resource_and_method(site):
    manager = await site.join("manager", "aggregator")
    edev, lfdi = await site.managed("home", "manager", 1)
    found = await furnish(site, "home", manager, edev, lfdi)
    before = {href: (await manager.request("GET", f"{href}?l=99")).body for href in found}
    revoked, withdrawn = await site.join("revoked"), await site.join("withdrawn")
    assert await revoked.status("/tm") == await withdrawn.status("/tm") == 200
    await site.operator.revoke(name="revoked")
    await site.sep2.set_access("withdrawn", "withdrawn")
    roles = {
        "anonymous": site.client(),
        "unknown": await site.stranger(),
        "revoked": revoked,
        "withdrawn": withdrawn,
        "neighbour": await site.join("neighbour"),
        "rival": await site.join("rival", "aggregator"),
    }
    bodies = writable(lfdi) | {name: before[href] for href, name in found.items()}
    for role, client in roles.items():
        enrolled = role in ("neighbour", "rival")
        for href, name in found.items():
            common = (
                href.count("/") == 1
                or href.startswith("/sdev")
                or href.endswith(("/rsps/1", "/rsp"))
            )
            for method in METHODS:
                sent = bodies.get(name.removesuffix("List"), xml("Time"))
                answer = await client.request(method, href, sent if method[0] == "P" else None)
                if method in ("GET", "HEAD") and (href == "/dcap" or (enrolled and common)):
                    assert answer.status == 200, (role, href)
                    assert lfdi.encode() not in answer.body, (role, href)
                else:
                    refusals = (400, 403, 404, 405, 409) if common else (403, 404, 405)
                    assert answer.status in refusals, (role, method, href, answer.status)
        if enrolled:
            theirs = {href for href in await crawl(client) if href.count("/") > 1}
            assert {
                href for href in theirs & set(found) if not href.startswith(("/rsps/1", "/sdev"))
            } == set()
    for href in found:
        assert (await manager.request("GET", f"{href}?l=99")).body == before[href], href
