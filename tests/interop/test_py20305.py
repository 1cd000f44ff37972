"""The independent py20305 client against our server, over CCM8 and in real time."""

import asyncio
import contextlib
from datetime import timedelta

import pytest

from gridcore.clock import SystemClock
from gridcore.vocabulary import ExportLimit
from tests.support import sep2
from tests.support.environment import free_port, peer_module
from tests.support.headend import enroll
from tests.support.sep2 import eventually

peer_module("py20305")

from py20305.client.csip_client import CsipClient  # noqa: E402
from py20305.client.tls import TlsConfig  # noqa: E402
from py20305.connectors.print_demo import PrintDemoConnector  # noqa: E402
from py20305.events.dispatch import NullDispatcher  # noqa: E402
from py20305.subscription.manager import SubscriptionManager  # noqa: E402
from py20305.subscription.notification_server import NotificationServer  # noqa: E402
from py20305.telemetry.coordinator import TelemetryCoordinator  # noqa: E402


class Inverter(PrintDemoConnector):
    def reading_overrides(self):
        return None


class Applied(NullDispatcher):
    """Notes each limit that py20305 would set on a device."""

    def __init__(self):
        self.controls, self.defaults = {}, {}

    async def apply_control(self, device_href, derc, *_, **__):
        self.controls[device_href] = derc.dercontrol_base.op_mod_max_lim_w.value

    async def apply_default_control(self, device_href, dderc, *_, **__):
        if limit := dderc.dercontrol_base.op_mod_max_lim_w:
            self.defaults[device_href] = limit.value


@contextlib.asynccontextmanager
async def running(site, identity, lfdis, *, edition="2018", subscribe=False):
    tls = TlsConfig(identity.cert, identity.key, identity.ca, ciphers=sep2.CCM8)
    old = edition == "2018"
    client = CsipClient(
        site.head_end.sep2_url,
        tls=tls,
        dispatcher=Applied(),
        server_2018_compat=old,
        registration_pins={identity.lfdi.hex(): identity.pin},
    )
    if subscribe:
        listener = NotificationServer("127.0.0.1", free_port(), tls, client_cert_mode="enforce")
        uri = listener.build_notification_uri("127.0.0.1")
        manager = SubscriptionManager(client.http, uri, server_2018_compat=old)
        client.attach_subscriptions(manager, listener)
    await client.connect()
    inverter = Inverter()
    telemetry = TelemetryCoordinator(
        client, lfdis=lfdis, connector_resolver=lambda _: inverter, post_rate_seconds=1
    )
    telemetry.setup()
    telemetry.start_device_telemetry()
    polling = asyncio.create_task(client.run())
    try:
        yield client
    finally:
        await telemetry.shutdown()
        await client.shutdown()
        await polling


async def reported(site, name):
    """The device's rating, once that and a reading of its power have arrived."""
    await eventually(lambda: site.fleet.readings(name, quantity="power"))

    async def rating():
        known = (await site.fleet.capabilities(name)).get(name)
        return known and known.max_watts

    return await eventually(rating)


async def answered(site, sent, name, status, poll=None):
    async def said():
        if poll:
            await poll()
        replies = (await site.operator.event(sent.id)).replies
        statuses = [reply.status for reply in replies if reply.device == name]
        return status in statuses and statuses

    return await eventually(said)


@pytest.mark.rule("SEC-1", "CSIP-1", "RSP-5", "MUP-2", "DER-7", "ED-1")
@pytest.mark.parametrize("edition", ["2018", "2023"])
async def test_it_polls_reports_and_answers(tmp_path, edition):
    async with sep2.bench(tmp_path, SystemClock(), sep2={"post_rate": 1}) as site:
        identity = await enroll(site.head_end, "inverter", edition=edition)
        async with running(site, identity, [identity.lfdi.hex()], edition=edition) as client:
            rating = await reported(site, "inverter")
            reading = (await site.fleet.readings("inverter", quantity="power"))[0]
            # py20305 calls a DER's output forward, which is what it means from 2023 on.
            assert reading.value == (-10_000 if edition == "2023" else 10_000)

            await site.operator.set_defaults("all", export_watts=rating / 2)
            limit = ExportLimit(rating / 4)
            sent = await site.fleet.dispatch(limit, to="inverter", duration=timedelta(seconds=4))
            said = await answered(site, sent, "inverter", "completed", client.poll_now)
            assert said == ["received", "started", "completed"]
            edev = await site.edev("inverter")
            assert client.dispatcher.controls == {edev: 2500}
            assert client.dispatcher.defaults == {edev: 5000}
        assert not [w for w in await site.warnings("inverter") if w.startswith("refused")]


@pytest.mark.rule("SUB-2", "SUB-6", "SUB-14")
async def test_it_is_notified_without_polling(tmp_path):
    settings = {"poll_rate": 3600, "post_rate": 1}
    async with sep2.bench(tmp_path, SystemClock(), sep2=settings) as site:
        identity = await enroll(site.head_end, "inverter")
        async with running(site, identity, [identity.lfdi.hex()], subscribe=True) as client:
            rating = await reported(site, "inverter")
            assert len(await site.sep2.subscriptions("inverter")) >= 4
            limit = ExportLimit(rating / 10)
            sent = await site.fleet.dispatch(limit, to="all", duration=timedelta(hours=1))
            await answered(site, sent, "inverter", "started")
            assert list(client.dispatcher.controls.values()) == [1000]
            await site.fleet.cancel(sent.id)
            await answered(site, sent, "inverter", "cancelled")


@pytest.mark.rule("CSIP-2", "CSIP-3", "EDEV-2")
async def test_it_is_an_aggregator(tmp_path):
    settings = {"poll_rate": 3600, "post_rate": 1}
    async with sep2.bench(tmp_path, SystemClock(), sep2=settings) as site:
        identity = await enroll(site.head_end, "fleet", "aggregator")
        east, east_lfdi = await site.managed("east", "fleet", 1, groups=("feeder",))
        west, west_lfdi = await site.managed("west", "fleet", 2, groups=("feeder",))
        _, other_lfdi = await site.managed("other", "fleet", 3)
        lfdis = [lfdi.lower() for lfdi in (east_lfdi, west_lfdi, other_lfdi)]
        async with running(site, identity, lfdis, subscribe=True) as client:
            rating, *_ = [await reported(site, name) for name in ("east", "west", "other")]
            limit = ExportLimit(rating / 5)
            sent = await site.fleet.dispatch(limit, to="feeder", duration=timedelta(hours=1))
            await answered(site, sent, "east", "started")
            await answered(site, sent, "west", "started")
            assert client.dispatcher.controls == {east: 2000, west: 2000}
            assert {r.device for r in await site.fleet.replies(sent.id)} == {"east", "west"}

            location = await client.register_end_device(lfdi="04" * 20)
            newest = (await site.fleet.devices())[-1]
            assert (location, newest.lfdi) == (f"/edev/{newest.id}", b"\4" * 20)
