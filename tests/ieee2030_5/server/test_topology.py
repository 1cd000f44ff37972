"""Nested groups, tags and NMIs, as devices meet them on the wire."""

from datetime import timedelta

from gridcore import vocabulary as v
from gridcore.devices import registry, sites
from tests.support.sep2 import report_nmi

HOUR = timedelta(hours=1)


async def assignments(client, edev=None):
    found = await client.follow("FunctionSetAssignmentsList", edev=edev)
    return {one["description"] for one in found}


async def test_a_moved_feeder_takes_its_new_substations_events_and_rates(site):
    for name, parent in (("north", "all"), ("south", "all"), ("feeder", "north")):
        await site.operator.add_group(name, parent=parent)
    home = await site.join("home", groups=("feeder",), profile="csip-aus")
    boss = await site.join("boss", "aggregator", profile="csip-aus")
    managed, _ = await site.managed("far", "boss", 1, groups=("feeder",))
    await site.join("anchor", groups=("south",), profile="csip-aus")
    await site.fleet.dispatch(v.ExportLimit(1500), to="south", duration=HOUR)
    await site.sep2.set_rates("south", post=42)
    await site.sep2.create_program("published", to="south")

    async def seen(client, edev):
        limits = [c["DERControlBase/opModExpLimW/value"] for c in await client.der_controls(edev)]
        listed = {program["description"] for program in await client.items("/derp")}
        return limits, (await client.get(edev))["postRate"] == "42", "published" in listed

    for client, edev in ((home, home.edev), (boss, managed)):
        assert await seen(client, edev) == ([], False, False)
        assert await assignments(client, edev) >= {"feeder", "north"}
    await site.operator.move(["feeder"], to=["south"])
    for client, edev in ((home, home.edev), (boss, managed)):
        assert await seen(client, edev) == (["1500"], True, True)
        assert "north" not in await assignments(client, edev)


async def test_a_new_primacy_reaches_devices_through_one_change_key(site):
    await site.operator.add_group("region")
    await site.operator.add_group("feeder", parent="region")
    home = await site.join("home", groups=("feeder",), profile="csip-aus")
    await site.fleet.dispatch(v.ExportLimit(1500), to="region", duration=HOUR)

    async def primacy():
        programs = await home.programs("DERProgramList")
        return [one["primacy"] for one in programs if one["description"] == "region"]

    assert await primacy() == ["128"]
    touched = set()
    site.head_end.core.store.on_change(touched.update)
    region = await site.operator.add_group("region", 70)
    assert registry.group_key(region.id) in touched
    assert [key for key in touched if key.startswith(("device:", "credential:"))] == []
    assert await primacy() == ["70"]


async def test_a_tag_is_hidden_from_a_device_until_something_is_sent_to_it(site):
    home = await site.join("home", tags={"maker": "acme"}, profile="csip-aus")
    assert "maker=acme" not in await assignments(home)
    await site.fleet.dispatch(v.ExportLimit(1500), to="maker=acme", duration=HOUR)
    assert len(await home.der_controls()) == 1


async def test_a_device_that_reports_another_sites_nmi_is_flagged(site, database_url):
    await site.join("neighbour", nmi="4102000001")
    home = await site.join("home", nmi="4102000002", profile="csip-aus")
    await report_nmi(home, "4102000001")
    said = "it reports the NMI 4102000001, which is that of 'neighbour', and was enrolled with"
    detail = await site.operator.device("home")
    assert (detail.nmi, detail.nmi_conflict) == ("4102000002", f"{said} 4102000002")
    assert [alarm.message for alarm in detail.alarms] == [detail.nmi_conflict]
    assert (await site.fleet.device("4102000001")).name == "neighbour"
    await report_nmi(home, "4102000002")
    assert (await site.operator.device("home")).nmi_conflict is None
    assert await site.head_end.alarms.find() == []


async def test_a_reported_nmi_serves_until_the_operator_gives_it_to_another(site, database_url):
    first, second = [await site.join(name, profile="csip-aus") for name in ("first", "second")]
    for client, nmi in ((first, "4102000009"), (first, "4102000001"), (second, "4102000001")):
        await report_nmi(client, nmi)
    asked = ["4102000001", "4102000009", "second", "nobody", "\0"]
    found = await site.fleet.read(lambda db: sites.resolve(db, asked))
    assert found == {"4102000001": 1, "second": 2}
    assert "that of 'first'" in (await site.operator.device("second")).nmi_conflict
    await site.join("owner", nmi="4102000001")
    assert (await site.fleet.device("4102000001")).name == "owner"
    assert "that of 'owner'" in (await site.operator.device("first")).nmi_conflict
    assert {alarm.device for alarm in await site.head_end.alarms.find()} == {"first", "second"}
