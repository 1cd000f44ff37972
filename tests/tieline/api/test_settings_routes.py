"""The routes of groups, NMIs, defaults and grid settings."""

from tests.support.headend import enroll
from tests.support.sep2 import Raw
from tieline.services.admission import Enrolment


async def test_a_site_is_placed_and_renamed(api):
    await api("POST /groups", body={"name": "north"})
    site = {"name": "home", "groups": ["feeder"], "nmi": "4102000001", "tags": {"a": "1"}}
    await api("POST /devices", 201, site)
    await api("POST /groups", body={"name": "feeder", "parent": "north"})
    await api("POST /groups", 409, {"name": "north", "parent": "feeder"})
    shown = await api("PATCH /devices/4102000001", body={"nmi": "4102000002", "tags": {"a": ""}})
    assert (shown["nmi"], shown["tags"], shown["inherited_groups"]) == ("4102000002", {}, ["north"])
    for bad in ({"nmi": "12"}, {"tags": {"a=b": "c"}}, {"tags": {"a": "x" * 99}}):
        await api("PATCH /devices/home", 422, bad)


async def test_a_table_of_many_sites_defaults_reaches_one_that_has_polled(api, head_end):
    others = [
        Enrolment(name=f"d{n}", lfdi=n.to_bytes(20), profile="csip-aus") for n in range(1, 600)
    ]
    await head_end.operator.enroll_all(others)
    home = Raw(head_end, await enroll(head_end, "home", profile="csip-aus"))

    async def limits():
        found = await home.programs("DERProgramList", "DefaultDERControl", edev="/edev/600")
        return {one["DERControlBase/opModGenLimW/value"] for one in found} - {None}

    async with home.session:
        assert await limits() == set()
        table = "site,generation_w\n" + "".join(f"{one.name},1\n" for one in others) + "home,900\n"
        sent = await api.client.put("/api/v1/defaults", data=table)
        assert await sent.json() == {"rows": 600, "changed": 600, "unreached": {}}
        assert await limits() == {"900"}
        await api("PATCH /defaults/home", body={"generation_watts": 800, "connect": True})
        assert await limits() == {"800"}
    await api("PATCH /defaults/home", 400, {"ramp_seconds": 9999})
    assert (await api.client.put("/api/v1/defaults", data="site\nhome\n")).status == 422


async def test_grid_settings_are_applied_shown_and_cleared(api):
    await api("POST /devices", 201, {"name": "home"})
    trips = {"over_voltage": {"must_trip": [{"voltage_percent": 110, "seconds": 2}]}}
    assert (await api("PUT /grid-settings/all", body=trips))["changed"] == ["over_voltage"]
    assert (await api("GET /grid-settings/home"))["settings"] == trips
    refused = await api("PUT /grid-settings/all", 400, {"power_factor": {"factor": 9}})
    assert "from 0.5 to 1" in refused["detail"]
    await api("PUT /grid-settings/all", 422, {})
    await api("PUT /grid-settings/nobody", 404, trips)
    await api("DELETE /grid-settings/all", 204)
    assert (await api("GET /grid-settings"))["items"] == []
