"""The routes of prices, forecasts and standing terms."""

from gridcore.devices import reports
from gridcore.vocabulary import Capability, Offer


async def test_tables_are_loaded_as_csv_or_json(api, head_end):
    await api("POST /devices", 201, {"name": "home"})
    row = {"start": "2030-06-01T00:00:00Z", "duration_s": 300}
    sent = await api.client.put("/api/v1/market/prices", json=[row | {"price": -0.04}])
    assert (await sent.json())["rows"] == 1
    found = await api("GET /market/prices?since=2030-06-01T00:04:00Z&until=2030-06-02T00:00:00Z")
    assert [one["per_kwh"] for one in found] == ["-0.04"]
    table = "site,start,duration_s,w\nhome,2030-06-01 10:00,1800,-1500\n"
    assert (await api.client.put("/api/v1/market/forecasts", data=table)).status == 422
    await api.client.put("/api/v1/market/forecasts?timezone=Australia/Brisbane", data=table)
    (stored,) = await head_end.fleet.readings(forecast=True)
    assert (stored.start.isoformat(), stored.value) == ("2030-06-01T00:00:00+00:00", -1500)


async def test_a_devices_own_word_outranks_the_operators_terms(api, head_end):
    await api("POST /devices", 201, {"name": "home"})
    fleet, rated = head_end.fleet, {"max_watts": 5000, "capacity_wh": 10_000}
    await api("PUT /market/terms/home", body={"shed_watts": 800, "capability": rated})
    await api("PUT /market/terms/home", 400, {"shed_watts": -1})
    await api("PUT /market/terms/nobody", 404, {})
    assert (await api("GET /market/terms/home"))["home"]["shed_watts"] == 800
    assert (await fleet.offers())["home"].watts == 800
    device, write = await fleet.device("home"), head_end.core.store.write
    await write(lambda tx: reports.record_offer(tx, device, Offer(watts=0)))
    await write(lambda tx: reports.record_capability(tx, device, Capability(max_watts=4000)))
    said = (await fleet.capabilities())["home"]
    assert (said.max_watts, said.capacity_wh) == (4000, 10_000)
    assert (await fleet.offers())["home"].watts == 0
