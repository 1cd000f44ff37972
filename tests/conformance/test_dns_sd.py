"""COMM-001 in both roles, on the loopback interface."""

from contextlib import AsyncExitStack

from conformance import Done, Driver
from gridcore.identity import Identity
from ieee2030_5.client import Client
from ieee2030_5.discovery import SUBTYPES, advertise, browse
from tests.support.conformance import assert_caught, run
from tests.support.headend import enroll, make_head_end, same_ports


async def test_our_server_is_announced_and_a_silent_or_misleading_one_is_caught(tmp_path):
    async def judged(name, pace, paths=None, **sep2):
        async with make_head_end(tmp_path / name, sep2=sep2) as head_end, AsyncExitStack() as stack:
            me, port = await enroll(head_end, "inverter"), same_ports(head_end)["sep2_port"]
            if paths:
                announced = advertise("127.0.0.1", me.sfdi, https_port=port, paths=paths)
                await stack.enter_async_context(announced)
            options = {"url": f"https://127.0.0.1:{port}/dcap", "identities": [me.folder]}
            return await run(
                "sep2-server", "DNS-*", pace=pace, supports={"dns-sd": True}, **options
            )

    ours = await judged("ours", 0.8, advertise="127.0.0.1")
    assert ours["COMM-001"].verdict == "pass"
    assert [finding.text[:5] for finding in ours["subtypes"].findings] == ["edev-"]
    assert ours["subtypes"].verdict == "warning"
    assert_caught(await judged("silent", 0.1), "COMM-001", "DNS-1")
    misleading = await judged("misleading", 0.8, dict.fromkeys(SUBTYPES, "/tm"))
    assert_caught(misleading, "subtypes", "DNS-5")
    assert "leads to Time" in misleading["subtypes"].detail


class Browsing(Driver):
    async def perform(self, action, values):
        identity = Identity.load(values["identity"])
        url = values.get("url") or (await browse("127.0.0.1", seconds=30, most=1))[0].url
        client = Client(identity, url=url)
        await client.start()
        return Done([], client.close)


async def test_a_client_that_browses_passes():
    report = await run("sep2-client", "COMM-001", driver=Browsing(), supports={"dns-sd": True})
    assert report["COMM-001"].verdict == "pass"
