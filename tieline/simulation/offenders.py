"""A day of homes under export limits, some of which misbehave in known ways.

`python -m tieline.simulation.offenders` leaves yesterday in a new data folder, for
`tieline compliance` to judge.
"""

import asyncio
import math
import random
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal, TypeAlias

import click

from gridcore.clock import Clock, SimulatedClock
from gridcore.errors import TielineError
from gridcore.sheets import Profiles, read_profiles
from gridcore.uplink import Follower, Order
from gridcore.vocabulary import Capability, ExportLimit, Limits, Reading
from tieline.simulation.loads import peak_day, synthetic_homes
from tieline.simulation.neighbourhood import Neighbourhood

Behaviour: TypeAlias = Literal[
    "honest", "deaf", "slow", "stuck", "reversed", "limits generation", "dark at night", "silent"
]

GROUP = "street"
DEFAULT_WATTS = 1500

_MINUTE, _HOUR = timedelta(minutes=1), timedelta(hours=1)
_METERED, _LATE_BY = 15 * _MINUTE, 20 * _MINUTE
_PLANTED: tuple[Behaviour, ...] = ("deaf", "slow", "stuck")


class Home(Follower):
    """It says yes to every order. Its power, in W for each minute of the day, is its own affair."""

    def __init__(
        self, clock: Clock, behaviour: Behaviour, load: Sequence[float], sun: Sequence[float]
    ) -> None:
        self._clock, self._behaviour, self._load, self._sun = clock, behaviour, load, sun
        self._times, self._limits = [datetime.min.replace(tzinfo=UTC)], [math.inf]
        self.rating = max(sun)

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        now = self._clock.now()
        actions = () if self._behaviour == "stuck" else (o.action_near(now) for o in in_force)
        limits = [action.watts for action in actions if isinstance(action, ExportLimit)]
        otherwise = math.inf if defaults.export_watts is None else defaults.export_watts
        self._times.append(now + _LATE_BY * (self._behaviour == "slow"))
        self._limits.append(
            math.inf if self._behaviour == "deaf" else min(limits, default=otherwise)
        )

    def readings(self, midnight: datetime, start: datetime) -> list[Reading]:
        """The means of one metered interval, at the site's meter and at its inverter's."""
        first = (start - midnight) // _MINUTE
        minutes, drawn, generated = range(first, first + _METERED // _MINUTE), 0.0, 0.0
        for minute in minutes:
            limit = self._limits[bisect_right(self._times, midnight + (minute + 0.5) * _MINUTE) - 1]
            load = self._load[minute]
            watts = min(self._sun[minute], limit + load * (self._behaviour != "limits generation"))
            drawn, generated = drawn + load - watts, generated + watts
        is_dark = self._behaviour == "dark at night" and not any(self._sun[m] for m in minutes)
        if is_dark or self._behaviour == "silent":
            return []
        sums = {"": -drawn if self._behaviour == "reversed" else drawn, "der": -generated}
        return [
            Reading(
                quantity="power",
                value=round(total / len(minutes)),
                start=start,
                duration=_METERED,
                resource=resource,
            )
            for resource, total in sums.items()
        ]


def _by_minute(day: Profiles, name: str) -> list[float]:
    times = [time.hour * 60 + time.minute for time in day.times]
    return [1000 * day.kw[name][max(0, bisect_right(times, m) - 1)] for m in range(24 * 60)]


def _clouded(sun: Sequence[float], seed: str) -> list[float]:
    """Clouds pass in a few minutes each, and take up to four fifths of the light."""
    draw, shares = random.Random(seed), list[float]()
    while len(shares) < len(sun):
        shares += [draw.uniform(0.2, 0.6) if draw.random() < 0.25 else 1] * draw.randint(1, 6)
    return [watts * share for watts, share in zip(sun, shares, strict=False)]


def synthetic_sun(load: Profiles) -> Profiles:
    """A clear day on a roof of 3 to 6 kW for each home."""
    shape = [max(0.0, math.sin((t.hour + t.minute / 60 - 6) / 12 * math.pi)) for t in load.times]
    sizes = {name: random.Random(name).uniform(3, 6) for name in load.kw}
    return Profiles(load.times, load.step, {n: [kw * x for x in shape] for n, kw in sizes.items()})


def sunniest_day(load: Profiles, sun: Profiles) -> tuple[Profiles, Profiles]:
    """Raises TielineError unless the two have the same homes and times."""
    if (load.times, load.kw.keys()) != (sun.times, sun.kw.keys()):
        raise TielineError("the load and the generation must have the same times and homes")
    sun = peak_day(sun)
    first = load.times.index(sun.times[0])
    day = {name: kw[first : first + len(sun.times)] for name, kw in load.kw.items()}
    return Profiles(sun.times, load.step, day), sun


def export_limit(hour: int) -> float:
    """Of the envelopes: ample early and late, and tight in every other hour around noon."""
    return 5000 if not 9 <= hour < 16 else 200 if hour % 2 == 0 else 1000


async def run_day(
    folder: Path,
    load: Profiles,
    sun: Profiles,
    behaviours: Mapping[str, Behaviour],
    midnight: datetime,
    hours: range = range(8, 16),
) -> None:
    """The homes get their envelopes over TLS, and for the hour from 13:00 a dispatch of 0 W."""
    begin, end = (midnight + hour * _HOUR for hour in (hours.start, hours.stop))
    clock = SimulatedClock(begin.astimezone(UTC))
    homes = {
        name: Home(clock, how, _by_minute(load, name), _clouded(_by_minute(sun, name), name))
        for name, how in behaviours.items()
    }
    async with Neighbourhood(
        folder, clock, poll=2 * _METERED, sep2={"profile": "csip-aus"}
    ) as street:
        head_end = street.head_end
        await street.enroll(dict.fromkeys(homes, "sep2"), GROUP)
        await head_end.operator.set_defaults(GROUP, export_watts=DEFAULT_WATTS)
        await head_end.envelopes.load(
            {"site": name, "start": (midnight + hour * _HOUR).isoformat()}
            | {"duration_s": "3600", "export_w": str(export_limit(hour))}
            for name in homes
            for hour in hours
        )
        await head_end.fleet.dispatch(
            ExportLimit(0), to=GROUP, start=midnight + 13 * _HOUR, duration=_HOUR
        )
        protocols = dict.fromkeys(homes, "sep2")
        await street.connect(homes, group=GROUP, sampling=_METERED, protocols=protocols)  # type: ignore[arg-type]
        for name, home in homes.items():
            await street.uplinks[name].describe(Capability(kind="generator", max_watts=home.rating))
        for number in range((end - begin) // _METERED):
            await clock.advance(_METERED)
            for name, home in homes.items():
                if readings := home.readings(midnight, begin + number * _METERED):
                    await street.uplinks[name].report(readings)
        await head_end.operator.set_defaults(GROUP, export_watts=None)
        await clock.advance(2 * _METERED)


def planted(load: Profiles, sun: Profiles, seed: int) -> dict[str, Behaviour]:
    """Three offenders, among the homes that have enough to spare for it to show."""
    spare = {n: max(s - x for s, x in zip(sun.kw[n], load.kw[n], strict=True)) for n in load.kw}
    able = sorted(spare, key=lambda name: -spare[name])[: max(len(_PLANTED), len(spare) // 5)]
    chosen = random.Random(seed).sample(able, min(len(_PLANTED), len(able)))
    offenders = dict(zip(chosen, _PLANTED, strict=False))
    return {name: offenders.get(name, "honest") for name in load.kw}


@click.command()
@click.option("--load", "load_file", type=Path, help="A `time` column, and kW for each home.")
@click.option("--pv", "sun_file", type=Path, help="The same for what their roofs give.")
@click.option("--homes", type=click.IntRange(3, 500), default=50, help="How many, with no --load.")
@click.option("--seed", default=1, help="Chooses the offenders.")
@click.option(
    "--dir",
    "folder",
    type=Path,
    default="tieline-data",
    envvar="TIELINE_DIR",
    help="A new data folder.",
)
def main(
    load_file: Path | None, sun_file: Path | None, homes: int, seed: int, folder: Path
) -> None:
    """Run yesterday for some homes, of which three do not do as they say."""
    try:
        if folder.exists():
            raise TielineError(
                f"{folder} exists, and this makes a new head-end; give another --dir"
            )
        load = read_profiles(load_file) if load_file else synthetic_homes(homes, seed)
        load, sun = sunniest_day(load, read_profiles(sun_file) if sun_file else synthetic_sun(load))
        today = datetime.now(load.times[0].tzinfo).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        behaviours = planted(load, sun, seed)
        asyncio.run(run_day(folder, load, sun, behaviours, today - timedelta(days=1)))
    except TielineError as error:
        raise click.ClickException(str(error)) from error
    click.echo(f"Ran yesterday for {len(behaviours)} homes. The offenders:")
    for name, behaviour in behaviours.items():
        if behaviour != "honest":
            click.echo(f"  {name} is {behaviour}")


if __name__ == "__main__":
    main()
