"""What the 2023 edition and CSIP-AUS add."""

import secrets
from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2.documents import Fields, Node, new_mrid, scaled
from conformance.sep2.server.context import STEERED, Server
from conformance.sep2.server.crawl import crawl
from conformance.sep2.server.events import fixed
from conformance.sep2.server.mock_client import MockClient
from conformance.sep2.server.reports import put_and_read
from gridcore.identity import sfdi_of

_2023: Mapping[str, Any] = {"area": "edition-2023", "stage": "alone"}
_EQUALLY, _BY_PRIORITY = 1, 3
_NOT_OFFERED = (403, 405, 501)
_RATING = {"rtgMaxW": scaled(5000), "type": 80}


def _some_device() -> Fields:
    lfdi = secrets.token_bytes(20)
    return {"lFDI": lfdi.hex().upper(), "sFDI": sfdi_of(lfdi)}


async def _check_list(
    t: Server, caller: MockClient, holder: Node, name: str, fields: Fields, rule: str
) -> None:
    """The list is served and, if it takes an item, which is optional, holds that."""
    href = caller.follow(holder, f"{name}List")
    page = await caller.get(href)
    text = f"{page.exchange}: expected {name}List, got {page.name}"
    t.expect(page.name == f"{name}List", text, page.exchange, page.mark(), rule=rule)
    got = await caller.send("POST", href, name, fields)
    if got.status in _NOT_OFFERED or not caller.answers(got, 200, 201, rule=rule):
        return
    if location := got.theirs.header("Location"):
        t.cleanup.push_async_callback(caller.request, "DELETE", location)
    listed = [one for one in await caller.items(href) if one.holds("lFDI", fields["lFDI"])]
    t.expect(listed, f"the posted {name} is not listed", t.exchanges[-1], rule=rule)
    t.same(listed[0], fields, rule)


@case("deprecated", "ED-8", **_2023)
async def deprecated(t: Server) -> None:
    """A 2023 resource has no link to an active list or a current program."""
    for root in (v.node for v in (await crawl(t, await t.in_2023())).visits if v.node):
        for name, child in root.links():
            old = name.startswith("Active") or name == "CurrentDERProgram"
            t.should(not old, f"{root.name} has {child.name}", root.exchange, child.mark())


@case("proxied-devices", "ED-3", writes=True, **_2023)
async def proxied(t: Server) -> None:
    """An EndDevice lists the devices that it speaks for."""
    me, fields = await t.in_2023(), {**_some_device(), "changedTime": t.time()}
    await _check_list(t, me, await me.device(), "ProxiedDevice", fields, "ED-3")


@case("aggregated-devices", "ED-4", writes=True, **_2023)
async def aggregated(t: Server) -> None:
    """An aggregate lists its members."""
    me, fields = await t.in_2023(), {"changedTime": t.time(), **_some_device()}
    await _check_list(t, me, await me.device(), "AggregatedDevice", fields, "ED-4")


@case("aggregation-priority", "ED-4", writes=True, **_2023)
async def priority(t: Server) -> None:
    """AggregationPriority keeps its order, and is there only while distribution is by priority."""
    me = await t.in_2023()
    device = await me.device()

    async def distribute(how: int | None) -> Node:
        fields = {"deviceCategory": device["deviceCategory"], "distribution": how}
        fields |= {"lFDI": me.lfdi, "sFDI": device["sFDI"], "changedTime": t.time()}
        got = await me.send("PUT", device.href, "EndDevice", fields)
        if got.status in _NOT_OFFERED:
            t.not_applicable("the server lets no device set its distribution, which is optional")
        me.answers(got, 204)
        return await me.get(device.href)

    t.cleanup.push_async_callback(distribute, device.number("distribution"))
    href = me.follow(await distribute(_BY_PRIORITY), "AggregationPriority")
    order = {"mRID": new_mrid(), "PriorityData": [{"lFDI": c * 40} for c in "B1C"]}
    got = await me.send("PUT", href, "AggregationPriority", order)
    if got.status not in _NOT_OFFERED and me.answers(got, 201, 204):
        t.same(await me.get(href), order)
    await distribute(_EQUALLY)
    got = await me.request("GET", href)
    t.check(got.status != 200, f"{got}: it is still there, though distribution is 1", got)


@case("der-components", "ED-5", writes=True, **_2023)
async def components(t: Server) -> None:
    """There is one DER at most. It lists its components, and keeps the controls that it reports."""
    me = await t.in_2023()
    der = await me.der()
    ders = Node(next(der.element.iterancestors()), der.exchange)
    t.check(len(ders.items) == 1, f"expected one DER, got {len(ders.items)}", der.exchange, "DER")
    if der.link("CurrentDERControls"):
        current = {"opModMaxLimW": 4000 + secrets.randbelow(900), "updatedTime": t.time()}
        await put_and_read(t, me, der, "CurrentDERControls", current, "ED-5")
    if der.link("DERComponentList"):
        await _check_list(t, me, der, "DERComponent", {"lFDI": _some_device()["lFDI"]}, "ED-5")


@case("modes-2023", "ED-6", "ED-1", area="edition-2023", **STEERED)
async def modes(t: Server) -> None:
    """The new modes, and a disabled one, are served; a client of 2018 is sent none of them."""
    me, off = await t.in_2023(), {"@disabled": True, **scaled(2000)}
    new = {"opModGridConnectPermit": True, "opModMaxLimWInject": scaled(1500), "opModTargetW": off}
    control = {"@schemaVer": "2.2", **t.control(new, 3600)}
    served = await t.listed(program := await t.program(("DERControl", control)), control, me)
    t.same(served, fixed(control), "ED-6")
    disabled = served["DERControlBase.opModTargetW.@disabled"] in ("true", "1")
    t.check(disabled, "opModTargetW is not disabled", served.exchange, "opModTargetW", rule="ED-6")
    old = t.caller(me.identity, "2018")
    page = await old.get(old.follow(program, "DERControlList"))
    for name in ("opModGridConnectPermit", "opModMaxLimWInject") if not page["@schemaVer"] else ():
        t.check(not page.below(name), f"2018 has no {name}", page.exchange, name, rule="ED-1")


def _needs_profile(t: Server, name: str) -> None:
    if not t.run.setting("profile").startswith(name):
        t.not_applicable(f"the setting profile is not {name}")


@case("envelope", "AUS-1", "AUS-2", area="der", profiles=["csip-aus"], **STEERED)
async def envelope(t: Server) -> None:
    """The import and export limits of CSIP-AUS are served."""
    _needs_profile(t, "csip-aus")
    control = t.control({"aus:opModImpLimW": scaled(5000), "aus:opModExpLimW": scaled(1500)}, 3600)
    served = await t.listed(await t.program(("DERControl", control)), control)
    t.same(served, fixed(control), "AUS-2")
    for limit in served.below("opModExpLimW"):
        held, text = (
            limit.element.tag == f"{{{t.me.aus}}}opModExpLimW",
            f"expected it in {t.me.aus}",
        )
        t.check(held, text, served.exchange, limit.mark(), rule="AUS-1")


@case("connection-point", "AUS-4", area="end-device", profiles=["csip-aus"], writes=True)
async def connection_point(t: Server) -> None:
    """A ConnectionPoint is kept."""
    href = t.me.follow(await t.me.device(), "ConnectionPoint")
    content = "<connectionPointId>20019857328</connectionPointId>"
    body = f'<ConnectionPoint xmlns="{t.me.aus}">{content}</ConnectionPoint>'.encode()
    t.me.answers(await t.me.request("PUT", href, body), 200, 201, 204)
    t.same(await t.me.get(href), {"connectionPointId": "20019857328"})


@case("storage", "AUS-5", area="der", profiles=["csip-aus"], stage="alone", **STEERED)
async def storage(t: Server) -> None:
    """The storage draft's target is served, and its ratings and settings are kept."""
    _needs_profile(t, "csip-aus-storage")
    control = t.control({"aus:opModStorageTargetW": scaled(-2500)}, 3600)
    t.same(await t.listed(await t.program(("DERControl", control)), control), fixed(control))
    rating = {"modesSupported": "07FFFFFF", **_RATING, "aus:doeModesSupported": "0F"}
    settings = {"setGradW": 100, "setMaxW": scaled(4000), "updatedTime": t.time()}
    for name, fields in (
        ("DERCapability", {**rating, "aus:vppModesSupported": "01"}),
        ("DERSettings", {**settings, "aus:vppModesEnabled": "01", "aus:setMinWh": scaled(900)}),
    ):
        await put_and_read(t, t.me, await t.me.der(), name, fields, "AUS-5")
