"""`tieline site`."""

import json
import logging
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import clients, options, output
from tieline.services.quantities import parse_watts, show_watts

if TYPE_CHECKING:
    from tieline.agents.site import SiteStatus
    from tieline.agents.site.settings import SiteSettings
    from tieline.simulation.scenario import ConditionChange

_POWER = options.Parsed("power", parse_watts)
_PRINTED_EVERY = 10  # seconds


def _address(text: str) -> str:
    from tieline.agents.site.sunspec.modbus import Address

    Address.parse(text)
    return text


def _condition(text: str) -> "ConditionChange":
    from tieline.simulation.scenario import SITE_CONDITIONS, parse_condition

    return parse_condition(text, SITE_CONDITIONS)


_ADDRESS = options.Parsed("sunspec://…", _address)


@click.group("site")
def command() -> None:
    """Make SunSpec inverters follow a utility, or simulate some.

    \b
    Example:
      tieline site simulate &
      tieline site run --identity inverter-1 --inverter sunspec://127.0.0.1:5020/1 \\
          --meter sunspec://127.0.0.1:5020/2
    """
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # we log each failure, once


def _print(as_json: bool, watts: dict[str, float | None], **more: Any) -> None:
    now = datetime.now(UTC).isoformat(timespec="seconds")
    known = {name: None if value is None else round(value) for name, value in watts.items()}
    if as_json:
        click.echo(json.dumps({"time": now, **{f"{k}_watts": v for k, v in known.items()}, **more}))
        return
    parts = [f"{k.replace('_', ' ')} {show_watts(v)}" for k, v in known.items() if v is not None]
    parts += [f"{name}: {value}" for name, value in more.items() if value]
    click.echo(f"{now}  {'; '.join(parts)}")


def _printer(as_json: bool) -> Callable[["SiteStatus"], None]:
    """It prints each change of what is in force, and otherwise every tenth round."""
    last, rounds = None, 0

    def show(status: "SiteStatus") -> None:
        nonlocal last, rounds
        controls, rounds = status.controls, rounds + 1
        if (controls, status.fallback) != last or rounds >= _PRINTED_EVERY:
            last, rounds = (controls, status.fallback), 0
            watts = {
                "export": 0.0 - status.meter.watts if status.meter else None,
                "output": status.inverters.watts if status.inverters else None,
                "export_limit": controls.export_watts,
                "generation_limit": controls.generation_watts,
                "inverter_limit": status.limit_watts,
            }
            off = (
                "disconnected"
                if not controls.connect
                else None
                if controls.energize
                else "de-energized"
            )
            _print(as_json, watts, fallback=status.fallback, off=off)

    return show


def _settings(file: Path | None, given: dict[str, Any]) -> "SiteSettings":
    import msgspec

    from gridcore.settings import convert_settings
    from tieline.agents.site.settings import SiteSettings, load_site_settings

    values = {
        name: value
        for name, value in given.items()
        if value not in (None, ()) and value is not False
    }
    if file is not None:
        values = msgspec.structs.asdict(load_site_settings(file)) | values
    elif "identity" not in values or not values.keys() & {"inverters", "batteries"}:
        raise click.UsageError("give --identity and --inverter, or a TOML file that has them")
    plain = {
        name: str(value) if isinstance(value, Path) else value for name, value in values.items()
    }
    return convert_settings(plain, SiteSettings)


async def _check(settings: "SiteSettings", as_json: bool) -> None:
    from gridcore.identity import Identity
    from tieline.agents.site import HardwareError, SunSpecInverter, SunSpecMeter
    from tieline.agents.site.settings import hardware_of

    Identity.load(settings.identity)
    inverters, meter = hardware_of(settings)
    rows = []
    devices: list[SunSpecInverter | SunSpecMeter] = [*inverters, *filter(None, [meter])]
    for device in devices:
        row: dict[str, Any] = {"address": str(device), "ok": True}
        try:
            row["watts"] = (await device.read()).watts
            if isinstance(device, SunSpecMeter):
                row["is"] = "a meter; import is positive"
            else:
                found = await device.describe()
                row["is"] = f"{found.maker} {found.model}, {show_watts(found.max_watts)}"
                row["abilities"] = sorted(found.abilities)
        except HardwareError as error:
            row |= {"ok": False, "is": str(error)}
        await device.close()
        rows.append(row)
    if as_json:
        output.print_json(rows)
    else:
        table = (
            (r["address"], show_watts(r["watts"]) if r["ok"] else "FAILED", r["is"]) for r in rows
        )
        output.print_table(["address", "power", "is"], table)
    if not all(row["ok"] for row in rows):
        raise SystemExit(1)


@command.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), required=False)
@click.option(
    "--identity",
    type=click.Path(path_type=Path),
    help="The folder with cert.pem, key.pem and ca.pem, for either protocol.",
)
@click.option("--url", help="The utility's server, if the identity does not name it.")
@click.option(
    "--protocol", type=click.Choice(["sep2", "openadr"]), help="By default, the identity's."
)
@click.option(
    "--inverter",
    "inverters",
    type=_ADDRESS,
    multiple=True,
    help="A solar or hybrid inverter: sunspec://HOST:502/1.",
)
@click.option(
    "--battery", "batteries", type=_ADDRESS, multiple=True, help="A battery's own inverter."
)
@click.option("--meter", type=_ADDRESS, help="The meter at the connection point.")
@click.option("--meter-reversed", is_flag=True, help="The meter counts export as positive.")
@click.option(
    "--fallback-export",
    "fallback_export_watts",
    type=_POWER,
    help="What is safe to export when nothing better is known.  [default: 0W]",
)
@click.option(
    "--ramp",
    "ramp_percent_per_minute",
    type=click.FloatRange(0, 6000),
    help="Percent a minute, for a rise that the utility gives no ramp; 0 is at once.  [default: 0]",
)
@click.option("--nmi", help="The connection point, to tell a CSIP-AUS server.")
@click.option(
    "--state",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The state file, by default in the identity folder.",
)
@click.option("--check", is_flag=True, help="Only read each device once. It writes nothing.")
@options.as_json
@options.verbose
def run(file: Path | None, check: bool, as_json: bool, verbose: bool, **given: Any) -> None:
    """Hold a site to its utility's limits, until Ctrl-C. Options override the TOML FILE.

    \b
    Example:
      tieline site run --identity inverter-1 --inverter sunspec://192.0.2.5:502/1 \\
          --meter sunspec://192.0.2.5:502/2 --fallback-export 1500W
    """
    import asyncio

    from tieline.agents.site.settings import run_site

    settings = _settings(file, given)
    if check:
        asyncio.run(_check(settings, as_json))
    else:
        clients.run_until_stopped(run_site(settings, on_status=_printer(as_json)), verbose)


def _place(text: str) -> tuple[str, int]:
    return (text, 0) if text.startswith("/") else clients.address(text)


@command.command()
@click.option(
    "--listen",
    type=options.Parsed("[host:]port", _place),
    default="127.0.0.1:5020",
    show_default=True,
    help="For Modbus TCP; or a serial port's path, for RTU at 9600 baud.",
)
@click.option(
    "--rating", type=_POWER, default="5kW", show_default=True, help="The solar inverter's."
)
@click.option(
    "--battery",
    "battery_kwh",
    type=click.FloatRange(0, 1000),
    default=10,
    show_default=True,
    help="The battery's kWh; 0 for none.",
)
@click.option(
    "--models",
    type=click.Choice(["700", "100"]),
    default="700",
    show_default=True,
    help="SunSpec's models 701 to 713, or the older 101 to 124.",
)
@click.option(
    "--condition",
    type=options.Parsed("[delay:]name=value", _condition),
    multiple=True,
    help="Set the sun, clouds, load, appliance, setpoint, voltage, frequency, lag, switch, obey, "
    "meter or inverter, at once or later: load=1kW, 2m:meter=silent.",
)
@click.option("--seed", type=int, default=0, help="For the clouds and the appliance.")
@options.as_json
@options.verbose
def simulate(
    listen: tuple[str, int],
    rating: float,
    battery_kwh: float,
    condition: Sequence["ConditionChange"],
    as_json: bool,
    verbose: bool,
    **chosen: Any,
) -> None:
    """Be a solar inverter, a meter and a battery, as the Modbus units 1, 2 and 3.

    \b
    Example:
      tieline site simulate --condition load=700W --condition clouds=60%
    """
    from gridcore.clock import SystemClock
    from tieline.agents.site.sunspec.modbus import Address
    from tieline.simulation.sunspec_site import BATTERY, INVERTER, METER, SimulatedSite

    if not 100 <= rating <= 1e6:
        raise click.BadParameter("give from 100W to 1MW", param_hint="--rating")

    async def work() -> None:
        clock = SystemClock()
        site = SimulatedSite(
            clock, condition, max_watts=rating, battery_wh=battery_kwh * 1000, **chosen
        )
        async with site.serving(*listen) as port:
            names = {INVERTER: "inverter", METER: "meter", BATTERY: "battery"}
            urls = {names[n]: str(Address(listen[0], port or 502, n)) for n in sorted(site.units)}
            click.echo(
                json.dumps(urls) if as_json else " ".join(f"--{k} {v}" for k, v in urls.items())
            )
            while True:
                await clock.sleep(_PRINTED_EVERY)
                site.catch_up()
                watts = {
                    "sun": site.solar.conditions.sun_watts,
                    "solar": site.solar.watts,
                    "battery": site.battery.watts if battery_kwh else None,
                    "load": site.load_watts,
                    "export": site.export_watts,
                }
                _print(as_json, watts)

    clients.run_until_stopped(work(), verbose)
