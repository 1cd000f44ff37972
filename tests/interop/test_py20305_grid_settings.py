"""py20305 turns our grid settings into what it would write to an inverter."""

import asyncio

import pytest

from gridcore.clock import SystemClock
from tests.support import sep2
from tests.support.environment import peer_module
from tests.support.headend import enroll
from tests.support.sep2 import eventually
from tieline.services.grid_settings import example

peer_module("py20305")

from py20305.client.csip_client import CsipClient  # noqa: E402
from py20305.client.tls import TlsConfig  # noqa: E402
from py20305.connectors.modes import translate_default_controls  # noqa: E402
from py20305.events.dispatch import NullDispatcher  # noqa: E402


class Written(NullDispatcher):
    def __init__(self):
        self.calls = {}

    async def apply_default_control(self, device_href, dderc, curves, **_):
        self.calls.update(translate_default_controls(dderc, curves))


@pytest.mark.parametrize("edition", ["2018", "2023"])
async def test_it_reads_the_example_in_its_own_units_and_follows_a_change(tmp_path, edition):
    async with sep2.bench(tmp_path, SystemClock(), sep2={"poll_rate": 1}) as site:
        identity, written = await enroll(site.head_end, "inverter", edition=edition), Written()
        client = CsipClient(
            site.head_end.sep2_url,
            tls=TlsConfig(identity.cert, identity.key, identity.ca, ciphers=sep2.CCM8),
            dispatcher=written,
            server_2018_compat=edition == "2018",
            registration_pins={identity.lfdi.hex(): identity.pin},
        )

        async def applied(text, voltages):
            async def has_them():
                await client.poll_now()
                return written.calls.get("update_qv", {}).get("qv_curve_v_pts") == pytest.approx(
                    voltages
                )

            (file := tmp_path / "grid.toml").write_text(text)
            await site.head_end.grid_settings.apply(file, "all")
            await eventually(has_them, 20)

        await client.connect()
        polling = asyncio.create_task(client.run())
        try:
            await applied(example(), [92, 98, 102, 108])
            await applied(example().replace("[92, 98,", "[90, 97,"), [90, 97, 102, 108])
        finally:
            await client.shutdown()
            await polling
    volt_var, trips = written.calls["update_qv"], written.calls["update_ov"]
    assert (volt_var["qv_curve_q_pts"], volt_var["qv_olrt"]) == (pytest.approx([44, 0, 0, -44]), 5)
    assert trips["ov_curve_tms_points"] == pytest.approx([0.16, 0.16, 13, 13, 14])
    assert trips["ov_curve_v_pts"] == pytest.approx([130, 120, 120, 110, 110])
