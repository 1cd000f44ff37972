"""From what a device says on the wire to alarms. The bits are those of the XSD's alarmStatus."""

from datetime import timedelta

import pytest

from gridcore.bus import on
from gridcore.clock import SimulatedClock
from gridcore.devices import alarms
from gridcore.facts import AlarmCleared, AlarmRaised
from tests.support.headend import NOON
from tests.support.sep2 import T0, bench, scaled, xml
from tieline.server import retention


async def status(site, client, bits=None, lag=0, **more):
    given = {} if bits is None else {"alarmStatus": f"{bits:08X}"}
    body = xml("DERStatus", **given, **more, readingTime=int(site.clock.time()) - lag)
    await client.put(f"{client.edev}/der/1/ders", body)


async def log(client, code, seconds, function_set=11, **details):
    kind = {"functionSet": function_set, "logEventCode": code, "logEventID": code}
    body = xml(
        "LogEvent", createdDateTime=T0 + seconds, **details, **kind, logEventPEN=40732, profileID=2
    )
    await client.post(f"{client.edev}/lel", body)


async def active(site):
    return {alarm.code for alarm in await site.head_end.alarms.find()}


async def history(site):
    """Each alarm's code, with the seconds after noon at which it was raised and cleared."""
    return [
        (one.code, *(at and (at - NOON).total_seconds() for at in (one.raised, one.cleared)))
        for one in reversed(await site.head_end.alarms.find(history=True))
    ]


async def test_status_bits_raise_and_clear_alarms_and_tell_handlers_once(tmp_path):
    heard = []

    @on(AlarmRaised)
    @on(AlarmCleared)
    async def note(fact, fleet):
        heard.append((type(fact).__name__, fact.alarm.device, fact.alarm.code))

    async with bench(tmp_path, SimulatedClock(NOON), handlers=[note]) as site:
        home = await site.join("home")
        for bits in (0b10, 0b10, 0b100_0000_0010, 0b100_0000_0000, None):
            await status(site, home, bits)
            await site.clock.advance(60)
        assert await history(site) == [("over_voltage", 0, 180), ("phase_rotation", 120, 240)]
        assert heard == [
            (fact, "home", code)
            for fact in ("AlarmRaised", "AlarmCleared")
            for code in ("over_voltage", "phase_rotation")
        ]


async def test_faults_and_reserved_bits_are_alarms_too(site, home):
    await status(site, home, 1 << 20, inverterStatus={"dateTime": T0, "value": 7})
    assert await active(site) == {"fault", "unknown_alarm"}
    await status(site, home, 0, genConnectStatus={"dateTime": T0, "value": "11"})
    assert await active(site) == {"fault"}


@pytest.mark.rule("LOG-3")
async def test_the_log_and_the_status_tell_of_one_alarm_in_any_order(site, home, database_url):
    await site.clock.advance(100)
    await log(home, 4, 10)
    await status(site, home)  # with no alarmStatus, it says nothing of the logged alarm
    assert await active(site) == {"under_voltage"}
    await log(home, 5, 20)
    await status(site, home, 0b1000)
    await log(home, 7, 50)  # late, and about an earlier time
    assert await active(site) == {"over_frequency"}
    await site.clock.advance(100)
    await status(site, home, 0)
    await log(home, 6, 100)  # late, and about the alarm that is over
    await log(home, 9, 150, function_set=6, details="cover open")
    assert await history(site) == [
        ("under_voltage", 10, 20),
        ("over_frequency", 100, 200),
        ("log_event", 150, 150),
    ]
    (logged,) = await site.head_end.alarms.find(code="log_event", history=True)
    assert logged.message.endswith(
        "code 9 of function set 6, profile 2 and enterprise 40732: cover open"
    )


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        ((-600,), "its clock is 10 minutes ahead"),
        ((36_000, 36_001), "its clock is 10 hours behind"),
        ((T0,), "its clock is 22068 days behind"),
        ((3600, 1800, 900), None),  # messages that waited out an outage
        ((300, 600, 900), None),  # a status that has not changed since
        ((-600, 20), None),  # set right again
    ],
)
async def test_a_wrong_clock_is_told_from_a_late_message(site, home, lags, message):
    for lag in lags:
        await status(site, home, lag=lag)
        await site.clock.advance(300)
    assert [one.message for one in await site.head_end.alarms.find()] == [message] * bool(message)


async def test_a_changed_rating_is_an_alarm_until_the_operator_clears_it(site, home):
    nameplate = xml("DERCapability", modesSupported="00", rtgMaxW=scaled(5000), type=4)
    await home.put(f"{home.edev}/der/1/dercap", nameplate)
    for _ in range(2):
        await home.rate(4600)  # a first setting below the nameplate is no change
    assert await active(site) == set()
    await home.rate(8000)
    (alarm,) = await site.head_end.alarms.find()
    assert alarm.message == "its maximum power setting changed from 4600 W to 8000 W"
    await site.head_end.alarms.clear([alarm.id])
    await home.rate(8000)
    assert await active(site) == set()


async def test_silence_is_an_alarm_while_the_head_end_listens(site, home, database_url):
    core, revoked = site.head_end.core, await site.join("revoked")
    await site.join("never seen")

    async def look(listening_since=T0):
        await core.callers.flush()
        await alarms.follow_silence(core.store, listening_since)
        return [(one.device, one.code) for one in await site.head_end.alarms.find()]

    for client in (home, revoked):
        await client.get("/dcap")
    await site.operator.revoke(name="revoked")
    await site.clock.advance(timedelta(minutes=19))
    assert await look() == []
    await site.clock.advance(timedelta(minutes=2))
    assert await look(T0 + 600) == []
    assert await look() == await look() == [("home", "quiet")]
    await home.get("/dcap")
    assert await look() == []


async def test_only_cleared_alarms_are_forgotten(site, home):
    await status(site, home, 0b11)
    await status(site, home, 0b01)
    await site.clock.skip_to(NOON + timedelta(days=401))
    await retention.apply(site.head_end.core.store, site.head_end.config.settings)
    assert await history(site) == [("over_current", 0, None)]
