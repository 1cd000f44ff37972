"""`tieline devices`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import replace

from gridcore.devices.names import parse_nmi
from gridcore.identity import parse_pin
from tieline.cli import credentials, options, output, session
from tieline.services.quantities import show_limits, show_time, show_watts

if TYPE_CHECKING:
    from tieline.services.operator import Operator

_NMI = options.Parsed("nmi|none", lambda text: "" if text in ("", "none") else parse_nmi(text))


@click.group("devices")
def command() -> None:
    """List, show, change, rekey or remove devices, aggregators and VENs.

    \b
    Example:
      tieline devices list
    """


@command.command("list")
@click.option("--group", default="all", help="Only those beneath this group, or with this tag.")
@click.option("--search", default="", help="Part of a name; an NMI, tag, LFDI or fingerprint.")
@options.data_dir
@options.as_json
def list_(group: str, search: str, folder: Path, as_json: bool) -> None:
    """Every client, and when it was last heard from.

    \b
    Example:
      tieline devices list --group feeder-7
    """

    async def show(operator: "Operator") -> None:
        views = await operator.devices(group, search)
        if as_json:
            output.print_json(views)
            return
        output.print_table(
            ["name", "kind", "groups", "nmi", "lfdi or fingerprint", "last seen"],
            (
                [
                    view.name,
                    view.kind + (" (revoked)" if view.revoked else ""),
                    ", ".join(view.groups),
                    (view.nmi or "") + (" (conflict)" if view.nmi_conflict else ""),
                    view.lfdi or view.fingerprint,
                    show_time(view.last_seen, operator.zone),
                ]
                for view in views
            ),
            empty="No device matches."
            if search
            else "No devices yet. Admit one with `tieline enroll`.",
        )

    session.run(folder, show)


@command.command()
@click.argument("name")
@options.data_dir
@options.as_json
def show(name: str, folder: Path, as_json: bool) -> None:
    """One client, with its alarms, and warnings about what it has sent.

    \b
    Example:
      tieline devices show inverter-1
    """

    async def describe(operator: "Operator") -> None:
        device, zone = await operator.device(name), operator.zone
        if as_json:
            output.print_json(device)
            return
        powers = {
            "Demand": device.demand_watts,
            "Rating": device.capability.max_watts if device.capability else None,
            "Default export limit": device.defaults.export_watts,
            "Default import limit": device.defaults.import_watts,
        }
        output.print_fields(
            {
                "Name": device.name,
                "Kind": device.kind,
                "Certificate": "revoked" if device.revoked else None,
                "Groups": ", ".join(device.groups),
                "Beneath": ", ".join(device.inherited_groups),
                "NMI": device.nmi and device.nmi + " (the site's controller)" * device.controller,
                "NMI conflict": device.nmi_conflict,
                "Tags": ", ".join(f"{key}={value}" for key, value in device.tags.items()),
                "Aggregator": device.aggregator,
                "LFDI": device.lfdi,
                "SFDI": device.sfdi,
                "PIN": None if device.pin is None else f"{device.pin:06}",
                "Fingerprint": device.fingerprint,
                "venID": device.ven_id,
                "Edition": device.edition,
                "Profile": device.profile,
                "Options": ", ".join(f"{key}={value}" for key, value in device.options.items()),
                "Enrolled": show_time(device.enrolled, zone),
                "Last seen": show_time(device.last_seen, zone),
                **{
                    label: show_watts(watts) for label, watts in powers.items() if watts is not None
                },
                "Other defaults": show_limits(
                    replace(device.defaults, export_watts=None, import_watts=None)
                ),
                "Events": ", ".join(device.events),
            }
        )
        if device.alarms:
            click.echo()
            raised = ([a.id, show_time(a.raised, zone), a.message] for a in device.alarms)
            output.print_table(["id", "raised", "alarm"], raised)
        if device.warnings:
            click.echo()
            rows = ([show_time(w.last, zone), w.times, w.message] for w in device.warnings)
            output.print_table(["last", "times", "warning"], rows)

    session.run(folder, describe)


@command.command("set")
@click.argument("name")
@click.argument("pairs", metavar="[KEY=VALUE]...", nargs=-1)
@click.option("--edition", help="2018 or 2023; for a VEN, 2.0b or 2.0a.")
@click.option("--profile", help="base, csip, csip-aus, csip-aus-1.3 or csip-aus-storage.")
@click.option("--pin", type=options.Parsed("digits", parse_pin))
@click.option("--nmi", type=_NMI, help="Its site's connection point; `none` takes it away.")
@click.option(
    "--controller/--no-controller",
    default=None,
    help="Of its NMI's devices, this gets the site's limits.",
)
@credentials.tags
@options.data_dir
def set_(name: str, pairs: tuple[str, ...], folder: Path, **columns: Any) -> None:
    """Change a client's edition, profile, PIN, NMI, tags or options. KEY= takes one away.

    \b
    Example:
      tieline devices set inverter-1 --profile csip-aus
      tieline devices set inverter-1 --nmi 4102000001 --tag installer=sunny
    """
    given = {key: value for key, value in columns.items() if value is not None}
    if not (given or pairs):
        raise click.UsageError("Say what changes.")
    changed = credentials.parse_options(pairs)
    session.run(folder, lambda operator: operator.amend(name, changed, **given))
    click.echo(f"Changed {name}.")


@command.command()
@click.argument("name")
@credentials.credential_options
@options.data_dir
@options.as_json
def rekey(name: str, out: Path | None, folder: Path, as_json: bool, **credential: Any) -> None:
    """Give a client another certificate. Its history stays, and its old certificate is revoked.

    \b
    Example:
      tieline devices rekey inverter-1 --out inverter-1-new
    """
    from tieline.services.admission import folder_name

    given = {key: value for key, value in credential.items() if value is not None}
    given["out"] = out or Path(folder_name(name))
    enrolled = session.run(folder, lambda operator: operator.rekey(name, **given))
    credentials.print_enrolled(enrolled, "Rekeyed", as_json)


@command.command()
@click.argument("name")
@options.data_dir
def remove(name: str, folder: Path) -> None:
    """Forget a client, with its readings and replies. `certs revoke` keeps those.

    \b
    Example:
      tieline devices remove inverter-1
    """
    session.run(folder, lambda operator: operator.remove(name))
    click.echo(f"Removed {name}.")
