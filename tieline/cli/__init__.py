"""The `tieline` command. Each subcommand's module is imported only when it runs."""

import importlib
import io
import os
import sys
from collections.abc import Mapping
from typing import Any

import click

from gridcore import distribution
from gridcore.errors import TielineError
from tieline.cli.repeats import refuse_repeats

# name: (module in this package, which defines `command`; one line for `tieline --help`)
_COMMANDS = {
    "serve": ("serve", "Run the head-end."),
    "demo": ("demo", "Run a head-end and a neighbourhood through one day."),
    "enroll": ("enroll", "Admit a device, an aggregator or a VEN."),
    "dispatch": ("dispatch", "Send one instruction, in each target's protocol."),
    "in-force": ("in_force", "What holds at a site, and why."),
    "backstop": ("backstop", "Start, watch and release an emergency limit."),
    "meters": ("meters", "Import revenue-meter data."),
    "baseline": ("baseline", "What sites would have used, beside what they did."),
    "events": ("events", "List, show, modify or cancel dispatches."),
    "envelopes": ("envelopes", "Load each site's own limits, interval by interval."),
    "devices": ("devices", "List, show, rekey or remove devices."),
    "groups": ("groups", "List groups, add one, or move devices."),
    "programs": ("programs", "IEEE 2030.5 programs, poll rates and access."),
    "sep2": ("sep2", "Publish IEEE 2030.5 resources, or be a client."),
    "openadr": ("openadr", "Publish OpenADR events, request reports, see opts."),
    "ven": ("ven", "Run an OpenADR VEN, against anyone's VTN."),
    "site": ("site", "Make SunSpec inverters follow a utility, or simulate some."),
    "defaults": ("defaults", "Set the limits that hold when no event does."),
    "grid-settings": ("grid_settings", "Set inverters' curves, trip limits and ramps."),
    "commission": ("commission", "Test a newly installed device."),
    "readings": ("readings", "Print a device's meter readings."),
    "compliance": ("compliance", "Hold each site's readings against what was in force."),
    "alarms": ("alarms", "Show what is wrong at the sites."),
    "register": ("register", "Export all that is known of every site."),
    "handlers": ("handlers", "See and retry the facts on which a handler kept failing."),
    "gateway": ("gateway", "Run a home's gateway to its CoAP appliances."),
    "appliances": ("appliances", "Run simulated appliances for a gateway to control."),
    "market": ("market", "Run a market mechanism, or see its runs and ledger."),
    "dr": ("dr", "Enrol customers in demand response programs, and call them."),
    "tokens": ("tokens", "Create, list or revoke tokens for the console and the API."),
    "audit": ("audit", "Show who changed what."),
    "backup": ("backup", "Write a consistent copy of the head-end."),
    "restore": ("restore", "Make a data folder from a backup."),
    "database": ("database", "Move the head-end to PostgreSQL."),
    "conformance": ("conformance", "Test anyone's server or client against the standard."),
    "certs": ("certs", "Issue, inspect, diagnose and revoke certificates."),
    "xml": ("xml", "Check, show or convert a message of either protocol."),
}

# What tieline-device can run. Any other would fail on an import, perhaps half-way through.
_DEVICE_COMMANDS = {"certs", "sep2", "site", "ven", "xml"}
_HEAD_END_SUBCOMMANDS = {"certs revoke", "sep2 publish"}


def _require_installed(args: list[str]) -> None:
    if (name := " ".join(args[:2])) not in _HEAD_END_SUBCOMMANDS:
        name = args[0]
        if name in _DEVICE_COMMANDS or name not in _COMMANDS:
            return
    if distribution.is_device_only():
        raise click.ClickException(
            f"`tieline {name}` needs the full tieline, and only tieline-device is installed. "
            "In Tieline's folder, run: pip install ."
        )


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted or context.resilient_parsing:
        return
    versions = distribution.installed()
    if len(set(versions.values())) > 1:
        found = " and ".join(f"{name} {version}" for name, version in versions.items())
        raise click.ClickException(
            f"{found} have overwritten each other's files. Uninstall both, and install one."
        )
    name, version = next(iter(versions.items()), (distribution.FULL, "unknown"))
    click.echo(f"{name}, version {version}")
    context.exit()


class LazyGroup(click.Group):
    """A group whose commands are imported when they run. `modules` is shaped like _COMMANDS."""

    def __init__(self, *args: Any, modules: Mapping[str, tuple[str, str]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._modules = modules

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._modules)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._modules:
            return None
        module = importlib.import_module(f"{__name__}.{self._modules[cmd_name][0]}")
        command: click.Command = module.command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if ctx.parent is None and not ctx.resilient_parsing:
            _require_installed(args)
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and ctx.parent is None:
            refuse_repeats(ctx, command, rest)
        return name, command, rest

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in self._modules.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except TielineError as error:
            raise click.ClickException(str(error)) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{where}{error.strerror or error}") from error


@click.group(
    cls=LazyGroup, modules=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and exit.",
)
def cli() -> None:
    """IEEE 2030.5 and OpenADR 2.0b for utilities, vendors and devices.

    \b
    Example:
      tieline serve
      tieline enroll device inverter-1
      tieline dispatch --to inverter-1 --for 30m --export-limit 1500W
    """


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # Arrow's own allocator would hold on to 25 MB that a Parquet export has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    cli(sys.argv[1:], prog_name="tieline")
