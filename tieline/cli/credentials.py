"""The options that say which certificate a client has, and how an enrolment is printed."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gridcore import identity
from gridcore.devices import names
from gridcore.errors import TielineError
from tieline.cli import output
from tieline.cli.options import Parsed

if TYPE_CHECKING:
    from tieline.services.operator import Enrolled

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = (
    click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        help="Where an issued identity goes.  [default: ./NAME]",
    ),
    click.option(
        "--cert",
        type=click.Path(dir_okay=False, path_type=Path),
        help="The client's own certificate: PEM, DER or PKCS#12.",
    ),
    click.option(
        "--lfdi",
        type=Parsed("hex", identity.parse_lfdi),
        help="The LFDI of a certificate under a trusted root.",
    ),
    click.option(
        "--fingerprint",
        type=Parsed("hex", identity.parse_fingerprint),
        help="The fingerprint of a VEN's certificate under a trusted root.",
    ),
    click.option(
        "--key-type", type=click.Choice(["ecc", "rsa"]), help="For an issued VEN identity."
    ),
)


def credential_options(command: F) -> F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _tags(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> object:
    try:
        return names.parse_tags(pairs) or None
    except TielineError as error:
        raise click.BadParameter(str(error)) from error


tags = click.option(
    "--tag",
    "tags",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_tags,
    help="A free label, which can be addressed as a group is.",
)


def parse_options(pairs: tuple[str, ...]) -> dict[str, str]:
    if stray := next((pair for pair in pairs if "=" not in pair), None):
        raise click.UsageError(f"--set takes KEY=VALUE, not {stray!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def enrolled_json(enrolled: "Enrolled") -> dict[str, object]:
    device = enrolled.device
    fields = {
        "name": device.name,
        "kind": device.kind,
        "groups": [group.name for group in device.direct_groups],
        "nmi": device.nmi,
        "tags": device.tags or None,
        "url": enrolled.url,
        "lfdi": device.lfdi and device.lfdi.hex().upper(),
        "sfdi": device.lfdi and identity.sfdi_of(device.lfdi),
        "pin": device.pin,
        "fingerprint": device.fingerprint,
        "ven_id": device.ven_id,
        "folder": enrolled.folder and str(enrolled.folder),
    }
    return {name: value for name, value in fields.items() if value is not None}


def print_enrolled(enrolled: "Enrolled", verb: str, as_json: bool) -> None:
    fields = enrolled_json(enrolled)
    if as_json:
        output.print_json(fields)
        return
    device = enrolled.device
    click.echo(f"{verb} {device.name}.")
    output.print_fields(
        {
            "URL": enrolled.url,
            "Groups": ", ".join(group.name for group in device.direct_groups),
            "NMI": device.nmi,
            "LFDI": fields.get("lfdi"),
            "SFDI": fields.get("sfdi"),
            "PIN": None if device.pin is None else f"{device.pin:06}",
            "Fingerprint": device.fingerprint,
            "venID": device.ven_id,
            "Identity": enrolled.folder and f"{enrolled.folder} (holds its private key)",
        }
    )
