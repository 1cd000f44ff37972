"""COMM-001 in both roles, on the loopback interface."""

from conformance import Done, Driver
from gridcore.identity import Identity
from ieee2030_5.client import Client
from ieee2030_5.discovery import advertise, browse
from tests.support.conformance import run
from tests.support.headend import enroll, make_head_end, same_ports


async def test_an_announced_server_passes_and_a_silent_one_fails(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        me, port = await enroll(head_end, "inverter"), same_ports(head_end)["sep2_port"]
        options = {"url": f"https://127.0.0.1:{port}/dcap", "identities": [me.folder]}
        options["supports"] = {"dns-sd": True}
        async with advertise("127.0.0.1", me.sfdi, https_port=port):
            announced = await run("sep2-server", "COMM-001", pace=0.8, **options)
        silent = await run("sep2-server", "COMM-001", pace=0.1, **options)
    assert (announced["COMM-001"].verdict, silent["COMM-001"].verdict) == ("pass", "fail")


class Browsing(Driver):
    name = "browsing"

    async def perform(self, action, values):
        identity = Identity.load(values["identity"])
        url = values.get("url") or (await browse("127.0.0.1", seconds=30, most=1))[0].url
        client = Client(identity, url=url)
        await client.start()
        return Done([], client.close)


async def test_a_client_that_browses_passes():
    report = await run("sep2-client", "COMM-001", driver=Browsing(), supports={"dns-sd": True})
    assert report["COMM-001"].verdict == "pass"
