"""`tieline sep2 publish`."""

import json
import re
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gridcore.errors import TielineError
from gridcore.text import FileError, read_text
from tieline import quantities
from tieline.cli import options, output, session
from tieline.cli.instructions import DURATION

if TYPE_CHECKING:
    from tieline.headend import HeadEnd

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")


def _read(path: Path) -> list[Any]:
    """The resources in a file: one in XML, and one or an array of them in JSON."""
    from ieee2030_5 import codec

    try:
        text = read_text(path).strip()
    except FileError:
        if not (declared := _DECLARED.match(path.read_bytes())):
            raise
        text = read_text(path, declared[1].decode()).strip()
    try:
        if text.startswith("<"):
            message = codec.read(re.sub(r"^<\?xml\s[^>]*>", "", text).encode())
            for warning in message.warnings:
                click.echo(output.printable(f"{path}: warning: {warning}"), err=True)
            return [message.model]
        data = json.loads(text)
        return [codec.from_json(one) for one in (data if isinstance(data, list) else [data])]
    except codec.MessageError as error:
        raise FileError(path, str(error)) from error
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"it is neither XML nor JSON ({error})") from error


@click.command("publish")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=_FILE)
@click.option("--to", help="A device, a group or all.  [default: all, unless --under]")
@click.option("--under", "--program", help="The path or name of what is to hold it.")
@click.option("--start", help="Move the first event here, and the rest with it: now, +10m or ISO.")
@click.option("--for", "duration", type=DURATION, help="Give each event this duration.")
@click.option("--content", type=_FILE, help="What devices download for a File.")
@options.data_dir
@options.as_json
def command(
    files: tuple[Path, ...],
    to: str | None,
    under: str | None,
    start: str | None,
    duration: timedelta | None,
    content: Path | None,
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
    from ieee2030_5.server import unpacked

    resources = list(unpacked([resource for path in files for resource in _read(path)]))
    if not resources:
        raise TielineError("there is no resource in those files")
    events = [resource for resource in resources if hasattr(resource, "event_status")]
    if (start or duration) and not events:
        raise click.UsageError("--start and --for are for events, and these files hold none.")

    async def publish(head_end: "HeadEnd") -> tuple[list[str], dict[str, str]]:
        core, sep2, shift = head_end.core, head_end.sep2.operator, 0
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
