"""Discovery in both roles, on the loopback interface."""

from contextlib import AsyncExitStack

import pytest

from conformance import Done, Driver
from gridcore.clock import SimulatedClock
from gridcore.identity import Identity
from ieee2030_5.client import Client
from ieee2030_5.discovery import SUBTYPES, advertise, browse
from tests.support.conformance import assert_caught, run
from tests.support.conformance_client import OurClient, run_client
from tests.support.headend import NOON, enroll, make_head_end, same_ports
from tieline.cli.sep2 import _discovered

pytestmark = pytest.mark.usefixtures("multicast_dns")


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


async def test_our_client_finds_its_server():
    report = await run_client("DNS-*", supports={"dns-sd": True, "dns-sd-subtype": True})
    assert report["COMM-001"].verdict == report["subtype"].verdict == "pass"


async def test_our_client_asks_for_its_sfdi_in_twelve_digits():
    async with (
        advertise("127.0.0.1", 19, https_port=1, paths={"edev-000000000019": "/e"}),
        advertise("127.0.0.1", 28, https_port=2, paths={"edev-19": "/e"}),
    ):
        assert await _discovered("127.0.0.1", 19) == "https://127.0.0.1:1/dcap"


class AskingForAnotherSubtype(OurClient):
    async def perform(self, action, values):
        if action.name != "discover":
            return await super().perform(action, values)
        assert not await browse("127.0.0.1", "edev-0", seconds=0.3)
        return Done()


async def test_a_client_that_asks_for_the_wrong_subtype_is_caught():
    clock, supports = SimulatedClock(NOON), {"dns-sd-subtype": True}
    driver = AskingForAnotherSubtype(clock)
    report = await run_client("subtype", clock=clock, driver=driver, supports=supports)
    assert_caught(report, "subtype", "DNS-5")
