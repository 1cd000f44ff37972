"""`tieline sep2 publish`."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gridcore.errors import TielineError
from tieline.cli import options, output, session
from tieline.cli.instructions import DURATION
from tieline.services import quantities

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("publish")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=_FILE)
@click.option("--to", help="A device, a group or all.  [default: all, unless --under]")
@click.option("--under", "--program", help="The path or name of what is to hold it.")
@click.option(
    "--start",
    type=options.TIME,
    help="Move the first event here, and the rest with it: now, +10m or ISO.",
)
@click.option("--for", "duration", type=DURATION, help="Give each event this duration.")
@click.option("--content", type=_FILE, help="What devices download for a File.")
@options.encoding
@options.data_dir
@options.as_json
def command(
    files: tuple[Path, ...],
    to: str | None,
    under: str | None,
    start: str | None,
    duration: timedelta | None,
    content: Path | None,
    encoding: str | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Publish IEEE 2030.5 resources from XML or JSON files, all or none.

    Each goes under the latest one before it that can hold it. `tieline programs` shows, cancels
    and removes them.

    \b
    Example:
      tieline sep2 publish curve.xml control.xml --to feeder-7 --start +10m --for 2h
    """
    from ieee2030_5.files import read_resources
    from ieee2030_5.server.publishing import unpacked

    read = [one for path in files for one in read_resources(path, encoding, output.warn)]
    resources: list[Any] = list(unpacked(read))
    if not resources:
        raise TielineError("there is no resource in those files")
    events = [resource for resource in resources if hasattr(resource, "event_status")]
    if (start or duration) and not events:
        raise click.UsageError("--start and --for are for events, and these files hold none.")

    async def publish(head_end: "HeadEnd") -> tuple[list[str], dict[str, str]]:
        core, sep2, shift = head_end.core, head_end.sep2, 0
        if start is not None:
            first = quantities.parse_time(start, core.clock.now(), core.zone)
            shift = int(first.timestamp()) - min(event.interval.start for event in events)
        for event in events:
            event.interval.start += shift
            if duration is not None:
                event.interval.duration = round(duration.total_seconds())
        audience = "all" if to is None and under is None else to
        data = content.read_bytes() if content else None
        hrefs = await sep2.publish(*resources, to=audience, under=under, content=data)
        return hrefs, await sep2.unreached(*hrefs)

    hrefs, unreached = session.run_on(folder, publish)
    kinds = [type(resource).__name__ for resource in resources]
    if as_json:
        published = [{"href": href, "type": kind} for href, kind in zip(hrefs, kinds, strict=True)]
        output.print_json({"published": published, "unreached": unreached})
        return
    for href, kind in zip(hrefs, kinds, strict=True):
        click.echo(f"Published {kind} {href}")
    output.warn_unreached(unreached)
