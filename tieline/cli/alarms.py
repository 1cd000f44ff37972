"""`tieline alarms`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.services.quantities import parse_time, show_time

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd


@click.command("alarms")
@click.argument("name", required=False)
@click.option("--to", metavar="NAME|GROUP", help="Only these sites'; the same as NAME.")
@click.option("--code", help="Only this kind, such as over_voltage.")
@click.option("--history", is_flag=True, help="Cleared ones too.")
@click.option(
    "--since", type=options.TIME, metavar="-2h|ISO", help="Also those cleared since then."
)
@click.option(
    "--last", type=options.COUNT, default=1000, show_default=True, help="At most so many."
)
@click.option("--clear", "ids", type=int, multiple=True, metavar="ID", help="Clear this alarm.")
@options.data_dir
@options.as_json
def command(
    name: str | None,
    to: str | None,
    code: str | None,
    history: bool,
    since: str | None,
    last: int,
    ids: tuple[int, ...],
    folder: Path,
    as_json: bool,
) -> None:
    """What is wrong at the sites now, the newest first.

    \b
    Example:
      tieline alarms
      tieline alarms feeder-7 --code over_voltage --since -7d
      tieline alarms --clear 12
    """
    if name and to:
        raise click.UsageError("Give NAME or --to, not both.")
    if ids and (name or to or code or history or since):
        raise click.UsageError("--clear takes ids alone.")

    async def show(head_end: "HeadEnd") -> None:
        zone = head_end.operator.zone
        start = parse_time(since, head_end.fleet.now(), zone) if since else None
        if ids:
            found = await head_end.alarms.clear(ids)
        else:
            found = await head_end.alarms.find(
                name or to or "all", code=code, history=history, since=start, last=last + 1
            )
            if len(found) > last:
                found.pop()
                output.warn(f"These are the newest {last}; --last shows more.")
        if as_json:
            output.print_json(found)
            return
        rows = (
            [
                alarm.id,
                alarm.device + (f" ({alarm.resource})" if alarm.resource else ""),
                alarm.code,
                show_time(alarm.raised, zone),
                show_time(alarm.cleared, zone) if alarm.cleared else "active",
                alarm.message,
            ]
            for alarm in found
        )
        header = ["id", "device", "code", "raised", "cleared", "what"]
        output.print_table(header, rows, "No alarms.")

    session.run_on(folder, show)
