"""`tieline events`."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.vocabulary import Action
from tieline.cli import instructions, options, output, session, settlement
from tieline.services.quantities import (
    parse_time,
    show_duration,
    show_instruction,
    show_tally,
    show_time,
)

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.dispatch_views import DispatchView
    from tieline.services.operator import Operator


@click.group("events")
def command() -> None:
    """List, show, modify or cancel dispatches, and see what they delivered.

    \b
    Example:
      tieline events list
    """


command.add_command(settlement.performance)
command.add_command(settlement.settle)


def _json(event: "DispatchView") -> dict[str, object]:
    return instructions.dispatch_json(
        event.dispatch,
        status=event.status,
        reached=event.reached,
        unreached=event.unreached,
        replies=event.replies,
        not_sent=event.not_sent,
        outranked=event.outranked,
    )


@command.command("list")
@click.option("--last", default=50, type=options.COUNT, show_default=True, help="How many.")
@options.data_dir
@options.as_json
def list_(last: int, folder: Path, as_json: bool) -> None:
    """The latest events, newest first.

    \b
    Example:
      tieline events list --last 10
    """

    async def show(operator: "Operator") -> None:
        events = await operator.events(last)
        if as_json:
            output.print_json([_json(await operator.event(one.dispatch.id)) for one in events])
            return
        output.print_table(
            ["id", "status", "instruction", "to", "start", "for", "reached", "replies"],
            (
                [
                    event.dispatch.id,
                    event.status,
                    show_instruction(event.dispatch.instruction),
                    event.dispatch.to,
                    show_time(event.dispatch.start, operator.zone),
                    show_duration(event.dispatch.duration),
                    event.reached,
                    show_tally(event.replies),
                ]
                for event in events
            ),
            empty="No events yet. Send one with `tieline dispatch`.",
        )

    session.run(folder, show)


@command.command()
@click.argument("event_id", metavar="ID")
@options.data_dir
@options.as_json
def show(event_id: str, folder: Path, as_json: bool) -> None:
    """One event, with every reply, what the meters show, and where it is outranked.

    \b
    Example:
      tieline events show d3f9a2c1b7e04
    """

    async def describe(head_end: "HeadEnd") -> None:
        from tieline.services.compliance import show_measured

        event, zone = await head_end.operator.event(event_id), head_end.operator.zone
        measured = await head_end.compliance.of_event(event_id)
        if as_json:
            output.print_json(_json(event) | {"measured": measured})
            return
        dispatch = event.dispatch
        output.print_fields(
            {
                "Event": dispatch.id,
                "Status": event.status,
                "Instruction": show_instruction(dispatch.instruction),
                "To": dispatch.to,
                "Start": show_time(dispatch.start, zone),
                "End": show_time(dispatch.end, zone),
                "Revision": dispatch.revision,
                "Program": dispatch.program,
                "Run": dispatch.run and f"{dispatch.run} of {dispatch.mechanism}",
                "Measured": show_measured(measured),
            }
        )
        rows = [
            [
                r.device,
                r.status.replace("_", " "),
                r.revision,
                show_time(r.at, zone),
                r.code,
                r.detail,
            ]
            for r in event.replies
        ]
        answered = {reply.device for reply in event.replies}
        rows += [
            [name, "no reply yet", "", "", "", ""] for name in event.reached if name not in answered
        ]
        rows += [[name, "not sent", "", "", "", why] for name, why in event.unreached.items()]
        rows += [[name, "partly sent", "", "", "", why] for name, why in event.not_sent.items()]
        rows += [
            [name, "outranked", "", "", "", instructions.show_outranked(period, zone)]
            for name, periods in event.outranked.items()
            for period in periods
        ]
        rows += [
            [name, f"measured: {verdict.replace('_', ' ')}", "", "", "", ""]
            for verdict in ("within", "exceeded", "no_data")
            for name in getattr(measured, verdict)
        ]
        click.echo()
        output.print_table(
            ["device", "reply", "revision", "at", "code", "detail"],
            sorted(rows, key=lambda r: str(r[0])),
        )

    session.run_on(folder, describe)


@command.command()
@click.argument("event_id", metavar="ID")
@click.option(
    "--start", type=options.TIME, metavar="now|+10m|ISO", help="A new start, if it has not begun."
)
@click.option(
    "--for", "duration", type=instructions.DURATION, help="A new duration, from its start."
)
@instructions.action_options
@options.data_dir
@options.as_json
def modify(
    event_id: str,
    start: str | None,
    duration: timedelta | None,
    folder: Path,
    as_json: bool,
    **actions: Action | None,
) -> None:
    """Change an event that is not over. It keeps its id.

    \b
    Example:
      tieline events modify d3f9a2c1b7e04 --for 1h --export-limit 1kW
    """
    action = instructions.chosen_instruction(actions, required=False)
    if action is None and start is None and duration is None:
        raise click.UsageError("Say what changes: --start, --for or the instruction.")

    async def change(operator: "Operator") -> None:
        fleet = operator.fleet
        begins = parse_time(start, fleet.now(), operator.zone) if start else None
        sent = await fleet.modify(event_id, action, start=begins, duration=duration)
        instructions.print_delivery(sent, operator.zone, as_json)

    session.run(folder, change)


@command.command()
@click.argument("event_id", metavar="ID")
@options.data_dir
@options.as_json
def cancel(event_id: str, folder: Path, as_json: bool) -> None:
    """Cancel an event that is not over.

    \b
    Example:
      tieline events cancel d3f9a2c1b7e04
    """

    async def stop(operator: "Operator") -> None:
        event = await operator.cancel(event_id)
        if as_json:
            output.print_json(_json(event))
        else:
            click.echo(f"Event {event_id} is cancelled.")

    session.run(folder, stop)
