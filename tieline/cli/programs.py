"""`tieline programs`."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar

import click

from tieline.cli import options, output, session
from tieline.cli.instructions import DURATION

if TYPE_CHECKING:
    from ieee2030_5.server import Published, Sep2Operator

T = TypeVar("T")


def _run(folder: Path, work: Callable[["Sep2Operator"], Awaitable[T]], create: bool = False) -> T:
    return session.run_on(folder, lambda head_end: work(head_end.sep2), create=create)


def _print(found: list["Published"], as_json: bool) -> None:
    if as_json:
        output.print_json(found)
        return
    rows = ([one.href, one.type, one.name, one.to, one.primacy, one.status] for one in found)
    empty = "Nothing is published. Make a program with `tieline programs create`."
    output.print_table(["path", "type", "name", "to", "primacy", "status"], rows, empty)


@click.group("programs")
def command() -> None:
    """IEEE 2030.5 programs and what they hold, poll rates and access.

    A TARGET is a path, an mRID or a program's name. `tieline sep2 publish` adds to a program.
    Dispatches need none of this: they have programs of their own.

    \b
    Example:
      tieline programs create Storms --to feeder-7 --primacy 70
    """


@command.command("list")
@options.data_dir
@options.as_json
def list_(folder: Path, as_json: bool) -> None:
    """Every published program, account and file.

    \b
    Example:
      tieline programs list
    """
    _print(_run(folder, lambda sep2: sep2.programs()), as_json)


@command.command()
@click.argument("name")
@click.option(
    "--kind",
    "--type",
    type=click.Choice(["der", "load-control", "pricing", "messaging"], case_sensitive=False),
    default="der",
    show_default=True,
)
@click.option("--to", "--group", default="all", show_default=True, help="A device, a group or all.")
@click.option("--primacy", type=click.IntRange(0, 255), help="By default that of its audience.")
@options.data_dir
@options.as_json
def create(name: str, kind: str, to: str, primacy: int | None, folder: Path, as_json: bool) -> None:
    """Make an empty program.

    \b
    Example:
      tieline programs create "Summer peak" --kind pricing --to feeder-7
    """
    href = _run(folder, lambda s: s.create_program(name, kind, to=to, primacy=primacy), create=True)
    if as_json:
        output.print_json({"href": href})
    else:
        click.echo(f"Created {href}. Add to it with `tieline sep2 publish FILE --under {href}`.")


@command.command()
@click.argument("target")
@options.data_dir
@options.as_json
def show(target: str, folder: Path, as_json: bool) -> None:
    """A published resource and all under it, with each event's status.

    \b
    Example:
      tieline programs show Storms
    """
    _print(_run(folder, lambda sep2: sep2.contents(target)), as_json)


@command.command()
@click.argument("target")
@click.option("--randomized", is_flag=True, help="Devices stop after a random delay.")
@click.option("--reason", help="Words for the devices' users.")
@options.data_dir
def cancel(target: str, randomized: bool, reason: str | None, folder: Path) -> None:
    """Cancel a published event.

    \b
    Example:
      tieline programs cancel /derp/1/derc/1
    """
    href = _run(folder, lambda sep2: sep2.cancel(target, randomized=randomized, reason=reason))
    click.echo(f"Cancelled {href}.")


@command.command()
@click.argument("targets", metavar="TARGET...", nargs=-1, required=True)
@options.data_dir
def remove(targets: tuple[str, ...], folder: Path) -> None:
    """Take away a published resource with all under it, a mirror, or a subscription.

    A 2018 client goes on with an event that merely vanishes, so cancel one that is not over.

    \b
    Example:
      tieline programs remove Storms
    """

    async def each(sep2: "Sep2Operator") -> None:
        for target in targets:
            click.echo(f"Removed {await sep2.remove(target)}.")

    _run(folder, each)


@command.command()
@click.argument("target")
@options.data_dir
@options.as_json
def responses(target: str, folder: Path, as_json: bool) -> None:
    """What devices have answered to a published event.

    \b
    Example:
      tieline programs responses /derp/1/derc/1
    """
    from ieee2030_5.server.answers import RESPONSE_MEANINGS

    epoch = datetime.fromtimestamp(0, UTC)
    rows = [
        {
            "device": name,
            "code": response.status,
            "status": RESPONSE_MEANINGS[response.status or 1][0],
            "at": epoch + timedelta(seconds=response.created_date_time or 0),
        }
        for name, response in _run(folder, lambda sep2: sep2.responses(target))
    ]
    if as_json:
        output.print_json(rows)
    else:
        header = ["device", "code", "status", "at"]
        output.print_table(header, (list(row.values()) for row in rows), "No responses yet.")


@command.command()
@click.argument("name")
@click.argument("path", required=False)
@options.data_dir
def read(name: str, path: str | None, folder: Path) -> None:
    """Print a resource as a device is served it, in JSON; by default its EndDevice.

    A PATH with no slash in front is below that EndDevice: `lel` is its log, `sub` its
    subscriptions, `der/1/ders` its DERStatus.

    \b
    Example:
      tieline programs read inverter-1 lel
    """
    from ieee2030_5 import codec

    output.print_json(codec.to_json(_run(folder, lambda sep2: sep2.read(name, path))))


@command.command()
@click.option("--to", default="all", show_default=True, help="A device, a group or all.")
@click.option("--poll", type=DURATION, help="Between polls for controls.")
@click.option("--post", type=DURATION, help="Between posts of readings.")
@click.option("--resource", help="Set --poll for this one resource, such as DERList.")
@click.option("--reset", is_flag=True, help="Go back to the usual rates.")
@options.data_dir
def rates(
    to: str,
    poll: timedelta | None,
    post: timedelta | None,
    resource: str | None,
    reset: bool,
    folder: Path,
) -> None:
    """Set how often devices poll and post. A device's own rate counts before its groups'.

    \b
    Example:
      tieline programs rates --to feeder-7 --poll 30s --post 1m
    """
    if reset == bool(poll or post):
        raise click.UsageError("Give --poll or --post, or else --reset.")
    polls, posts = (rate and max(1, round(rate.total_seconds())) for rate in (poll, post))
    given = {"poll": polls or None, "post": posts or None}
    if reset:
        given = {"poll": 0, "post": None if resource else 0}
    _run(folder, lambda sep2: sep2.set_rates(to, resource=resource, **given))
    click.echo(f"The rates of {to} are {'reset' if reset else 'set'}.")


@command.command()
@click.argument("name")
@click.argument("level", type=click.Choice(["standard", "full", "withdrawn"]))
@options.data_dir
def access(name: str, level: Literal["standard", "full", "withdrawn"], folder: Path) -> None:
    """Withdraw a client's access, or give it back. `full` lets a self-signed one use everything.

    \b
    Example:
      tieline programs access inverter-1 withdrawn
    """
    _run(folder, lambda sep2: sep2.set_access(name, level))
    click.echo(f"The access of {name} is {level}.")
