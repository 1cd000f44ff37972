"""The options that say what a dispatch asks for, and how its outcome is printed."""

from collections.abc import Callable
from datetime import tzinfo
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gridcore import vocabulary as words
from tieline.cli import output
from tieline.cli.options import Parsed
from tieline.services import quantities

if TYPE_CHECKING:
    from gridcore.fleet import Delivery

F = TypeVar("F", bound=Callable[..., Any])

DURATION = Parsed("duration", quantities.parse_duration)


_ACTIONS = {
    "export-limit": ("power", "Export at most this, such as 1500W."),
    "import-limit": ("power", "Draw at most this, such as 5kW."),
    "shed": ("power", "Draw this much less than now, such as 2kW."),
    "setpoint": ("power", "Draw this much; negative is export."),
    "level": ("0-3", "0 normal, 1 moderate, 2 high, 3 special."),
    "price": ("price", "Money per kWh, such as 0.31."),
}


def action_options(command: F) -> F:
    for name, (kind, text) in reversed(_ACTIONS.items()):
        command = click.option(f"--{name}", type=Parsed(kind, quantities.ACTIONS[name]), help=text)(
            command
        )
    return command


def chosen_action(given: dict[str, words.Action | None], required: bool) -> words.Action | None:
    chosen = [action for action in given.values() if action is not None]
    if len(chosen) > 1 or (required and not chosen):
        raise click.UsageError("Give one of " + ", ".join(f"--{name}" for name in _ACTIONS) + ".")
    return chosen[0] if chosen else None


def dispatch_json(dispatch: words.Dispatch, **more: object) -> dict[str, object]:
    fields = {name: getattr(dispatch, name) for name in dispatch.__struct_fields__}
    del fields["duration"]
    return {
        **fields,
        "end": dispatch.end,
        "duration_s": int(dispatch.duration.total_seconds()),
        **more,
    }


def delivery_json(sent: "Delivery") -> dict[str, object]:
    return dispatch_json(sent.dispatch, reached=sent.reached, unreached=sent.unreached)


def print_delivery(sent: "Delivery", zone: tzinfo, as_json: bool) -> None:
    dispatch = sent.dispatch
    if as_json:
        output.print_json(delivery_json(sent))
    else:
        count = len(sent.reached)
        click.echo(
            f"Event {dispatch.id}: {quantities.show_instruction(dispatch.instruction)} for "
            f"{quantities.show_duration(dispatch.duration)} from "
            f"{quantities.show_time(dispatch.start, zone)}, to "
            f"{sent.reached[0] if count == 1 else f'{count} devices'}."
        )
        click.echo(f"See the replies with: tieline events show {dispatch.id}")
    output.warn_unreached(sent.unreached)
