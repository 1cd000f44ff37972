"""The options that say what a dispatch asks for, and how its outcome is printed."""

from collections.abc import Callable
from datetime import tzinfo
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gridcore import vocabulary as words
from tieline.cli import output
from tieline.cli.options import Parsed
from tieline.services import quantities

if TYPE_CHECKING:
    from gridcore.fleet import Delivery, Outranked

F = TypeVar("F", bound=Callable[..., Any])

_NAMED = 5
DURATION = Parsed("duration", quantities.parse_duration)


_ACTIONS = {
    "export-limit": ("power", "Export at most this, such as 1500W."),
    "import-limit": ("power", "Draw at most this, such as 5kW."),
    "generation-limit": ("power", "Generate at most this."),
    "load-limit": ("power", "Let controlled loads draw at most this."),
    "shed": ("power", "Draw this much less than now, such as 2kW."),
    "setpoint": ("power", "Draw this much; negative is export."),
    "level": ("0-3", "0 normal, 1 moderate, 2 high, 3 special."),
    "price": ("price", "Money per kWh, such as 0.31."),
}


_SWITCHES: dict[str, tuple[words.Action, str]] = {
    "connect": (words.Connect(True), "Close the DER's switch to the grid."),
    "disconnect": (words.Connect(False), "Open it."),
    "energize": (words.Energize(True), "Let the DER exchange power."),
    "de-energize": (words.Energize(False), "Have it cease to."),
}


def action_options(command: F) -> F:
    ramp = Parsed("duration", quantities.parse_ramp)
    command = click.option("--ramp", type=ramp, help="Take this long to get there, such as 30s.")(
        command
    )
    for name, (action, text) in reversed(_SWITCHES.items()):
        chosen = partial(_if_given, action)
        command = click.option(f"--{name}", is_flag=True, callback=chosen, help=text)(command)
    for name, (kind, text) in reversed(_ACTIONS.items()):
        command = click.option(f"--{name}", type=Parsed(kind, quantities.ACTIONS[name]), help=text)(
            command
        )
    return command


def _if_given(action: words.Action, _context: object, _option: object, given: bool) -> Any:
    return action if given else None


def chosen_instruction(
    given: dict[str, words.Action | None], required: bool
) -> words.Instruction | None:
    chosen = [action for action in given.values() if action is not None]
    if all(isinstance(action, words.Ramp) for action in chosen) and (chosen or required):
        names = ", ".join(f"--{name}" for name in (*_ACTIONS, *_SWITCHES))
        raise click.UsageError(f"Give one of {names}, or several.")
    if len(chosen) < 2:
        return next(iter(chosen), None)
    try:
        return words.Modes(tuple(sorted(chosen, key=lambda one: [*words.MODES].index(type(one)))))
    except words.InvalidValueError as error:
        raise click.UsageError(f"These do not go together: {error}.") from None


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
    fields = sent.__struct_fields__[1:]
    return dispatch_json(sent.dispatch, **{name: getattr(sent, name) for name in fields})


def show_outranked(period: "Outranked", zone: tzinfo) -> str:
    start, end = (quantities.show_time(moment, zone) for moment in (period.start, period.end))
    return f"{period.mode} by the {quantities.show_source(period.by)}, from {start} to {end}"


def warn_outranked(sent: "Delivery", zone: tzinfo) -> None:
    for name, periods in list(sent.outranked.items())[:_NAMED]:
        more = f", and {len(periods) - 1} more time(s)" if len(periods) > 1 else ""
        line = f"Outranked at {name}: {show_outranked(periods[0], zone)}{more}."
        click.echo(output.printable(line), err=True)
    if len(sent.outranked) > _NAMED:
        click.echo(f"Outranked at {len(sent.outranked) - _NAMED} more site(s).", err=True)
    if sent.unexamined:
        click.echo(
            f"{sent.unexamined} sites were not checked for what outranks it; "
            "`tieline events show` checks all.",
            err=True,
        )


def print_delivery(sent: "Delivery", zone: tzinfo, as_json: bool, preview: bool = False) -> None:
    dispatch = sent.dispatch
    if as_json:
        output.print_json(delivery_json(sent))
    else:
        count, title = len(sent.reached), "Not sent, a preview" if preview else f"Event {sent.id}"
        click.echo(
            f"{title}: {quantities.show_instruction(dispatch.instruction)} for "
            f"{quantities.show_duration(dispatch.duration)} from "
            f"{quantities.show_time(dispatch.start, zone)}, to "
            f"{sent.reached[0] if count == 1 else f'{count} devices'}."
        )
        if not preview:
            click.echo(f"See the replies with: tieline events show {dispatch.id}")
    output.warn_unreached(sent.unreached | sent.not_sent)
    warn_outranked(sent, zone)
