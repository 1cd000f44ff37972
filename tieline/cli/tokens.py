"""`tieline tokens`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import options, output, session

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd


@click.group("tokens")
def command() -> None:
    """Create, list or revoke tokens for the console and the API.

    \b
    Example:
      tieline tokens create dashboard --role read
    """


@command.command()
@click.argument("name")
@click.option(
    "--role", type=click.Choice(["read", "operator", "household"]), help="[default: read]"
)
@click.option("--device", help="Makes a household's token, which opens only this device's page.")
@options.data_dir
@options.as_json
def create(name: str, role: Any, device: str | None, folder: Path, as_json: bool) -> None:
    """Print a new token. It cannot be shown again.

    \b
    Example:
      tieline tokens create smith-family --device home-1
    """
    role = role or ("household" if device else "read")

    async def make(head_end: "HeadEnd") -> None:
        secret = await head_end.operator.create_token(name, role, device)
        console = head_end.folder.last_start().get("console_url")
        link = console and f"{console}/sign-in?token={secret}"
        if as_json:
            output.print_json({"name": name, "role": role, "token": secret, "link": link})
        else:
            output.print_fields({"Token": secret, "Sign-in link": link})

    session.run_on(folder, make)


@command.command("list")
@options.data_dir
@options.as_json
def list_(folder: Path, as_json: bool) -> None:
    """Every token's name and role.

    \b
    Example:
      tieline tokens list
    """
    from tieline.services import access

    tokens = session.run(folder, lambda operator: operator.read(access.listed))
    if as_json:
        output.print_json(tokens)
    else:
        rows = ([t.name, t.role, t.device, "revoked" if t.revoked else "valid"] for t in tokens)
        output.print_table(["name", "role", "device", "state"], rows, "The first start makes one.")


@command.command()
@click.argument("name")
@options.data_dir
def revoke(name: str, folder: Path) -> None:
    """Refuse a token, and end its console sessions.

    \b
    Example:
      tieline tokens revoke dashboard
    """
    session.run(folder, lambda operator: operator.revoke_token(name))
    click.echo(f"Revoked {name}.")
