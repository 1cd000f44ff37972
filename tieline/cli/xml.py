"""`tieline xml`: check, show or convert a message of either protocol."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

import click

from tieline.cli import options, output

if TYPE_CHECKING:
    from gridcore.binding import MessageWarning, Model

_edition = click.option(
    "--edition",
    type=click.Choice(["2018", "2023"]),
    help="The IEEE 2030.5 edition, for a message that does not say.",
)
_profile = click.option(
    "--profile",
    type=click.Choice(["csip-aus", "csip-aus-1.3", "csip-aus-storage"]),
    help="Also demand what this IEEE 2030.5 profile requires.",
)


@dataclass(frozen=True)
class _ParsedMessage:
    model: "Model"
    warnings: list["MessageWarning"]
    standard: str
    write: Callable[[Literal["xml", "exi"]], bytes]


def _read(data: bytes, strict: bool, edition: str | None, profile: str | None) -> _ParsedMessage:
    from gridcore.binding import parse
    from ieee2030_5 import codec, exi

    encoding: Literal["xml", "exi"] = "exi" if exi.is_exi(data) else "xml"
    if encoding == "xml" and "openadr.org" in str(parse(data).tag):
        return _read_openadr(data)
    message = codec.read(data, strict=strict, edition=edition, profile=profile, encoding=encoding)
    return _ParsedMessage(
        message.model,
        message.warnings,
        f"IEEE 2030.5-{message.edition} {message.profile or ''}".strip(),
        lambda to: codec.write(message.model, message.edition, message.profile, encoding=to),
    )


def _read_openadr(data: bytes) -> _ParsedMessage:
    from openadr import codec

    message = codec.read(data)

    def write(to: str) -> bytes:
        if to == "exi":
            raise codec.MessageError("OpenADR has no EXI form; only IEEE 2030.5 has")
        if message.signed:
            raise codec.MessageError("the message is signed, and rewriting would lose that")
        return codec.write(message.model)

    return _ParsedMessage(message.model, message.warnings, "OpenADR 2.0b", write)


def _read_with_warnings(file: BinaryIO, edition: str | None, profile: str | None) -> _ParsedMessage:
    parsed = _read(file.read(), False, edition, profile)
    for warning in parsed.warnings:
        output.warn(f"warning: {warning}")
    return parsed


def _verdict(name: str, strict: bool, edition: str | None, profile: str | None) -> dict[str, Any]:
    from gridcore.binding import MessageError

    def told(fault: "MessageError | MessageWarning") -> dict[str, Any]:
        return {"path": fault.path, "line": fault.line, "cause": fault.cause, "text": str(fault)}

    try:
        with click.open_file(name, "rb") as file:
            parsed = _read(file.read(), strict, edition, profile)
    except (OSError, MessageError) as error:
        fault = MessageError(str(error.strerror)) if isinstance(error, OSError) else error
        return {"file": name, "ok": False, "error": told(fault), "warnings": []}
    return {
        "file": name,
        "ok": True,
        "standard": parsed.standard,
        "type": type(parsed.model).__name__,
        "warnings": [told(warning) for warning in parsed.warnings],
    }


@click.group()
def command() -> None:
    """Check, show or convert an IEEE 2030.5 (XML or EXI) or OpenADR 2.0b message.

    \b
    Example:
      tieline xml check --strict control.xml
    """


@command.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--strict", is_flag=True, help="Refuse all that the schema refuses.")
@_edition
@_profile
@options.as_json
def check(
    files: tuple[str, ...], strict: bool, edition: str | None, profile: str | None, as_json: bool
) -> None:
    """Validate messages. Exits 1 if one is refused; a warning still exits 0.

    \b
    Example:
      tieline xml check captured/*.xml
    """
    verdicts = [_verdict(name, strict, edition, profile) for name in files]
    if as_json:
        click.echo(json.dumps(verdicts, indent=2))
    else:
        for verdict in verdicts:
            name = click.format_filename(verdict["file"])
            for warning in verdict["warnings"]:
                click.echo(f"{name}: warning: {warning['text']}")
            if verdict["ok"]:
                click.echo(f"{name}: ok, {verdict['type']} ({verdict['standard']})")
            else:
                click.echo(f"{name}: refused: {verdict['error']['text']}")
    if not all(verdict["ok"] for verdict in verdicts):
        raise SystemExit(1)


@command.command()
@click.argument("file", type=click.File("rb"))
@_edition
@_profile
@click.option("--json", is_flag=True, hidden=True, expose_value=False)  # it always is
def show(file: BinaryIO, edition: str | None, profile: str | None) -> None:
    """Print a message as JSON, with ids and hex as strings.

    \b
    Example:
      tieline xml show control.exi
    """
    from gridcore.binding import to_json

    click.echo(json.dumps(to_json(_read_with_warnings(file, edition, profile).model), indent=2))


@command.command()
@click.argument("file", type=click.File("rb"))
@click.option("--to", type=click.Choice(["xml", "exi"]), required=True, help="The form to write.")
@_edition
@_profile
def convert(
    file: BinaryIO, to: Literal["xml", "exi"], edition: str | None, profile: str | None
) -> None:
    """Write a message to standard output as Tieline would send it.

    \b
    Example:
      tieline xml convert --to exi control.xml > control.exi
    """
    click.echo(_read_with_warnings(file, edition, profile).write(to), nl=to == "xml")
