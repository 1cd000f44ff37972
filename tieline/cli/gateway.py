"""`tieline gateway`."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from tieline.cli import options, session
from tieline.services.quantities import parse_duration


@click.command("gateway")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), default="gateway.toml")
@click.option("--check", is_flag=True, help="Only read the file and the identity.")
@click.option(
    "--opt-out",
    type=options.Parsed("duration", parse_duration),
    help="Tell the running gateway to decline events for this long; 0s takes part again.",
)
@options.verbose
def command(file: Path, check: bool, opt_out: timedelta | None, verbose: bool) -> None:
    """Run a home's gateway: a VEN or a 2030.5 client above, and CoAP appliances below.

    \b
    Example:
      tieline appliances --write gateway.toml --identity home-1 &
      tieline gateway gateway.toml
    """
    from gridcore.identity import Identity
    from tieline.agents.gateway import Gateway, load_gateway_settings, saved_state

    settings = load_gateway_settings(file)
    identity = Identity.load(settings.identity)
    if opt_out is not None:
        saved_state.set_opt_out(settings.identity, datetime.now(UTC) + opt_out)
        click.echo("The household opts out of events." if opt_out else "The household takes part.")
        return
    summary = f"{identity.name}, with {', '.join(one.name for one in settings.appliances)}"
    if check:
        click.echo(f"{file} is in order: {summary}.")
        return

    async def run() -> None:
        with session.until_stopped() as stopped:
            async with Gateway(settings) as gateway:
                click.echo(f"Gateway {summary}; upstream {settings.url or identity.url}.")
                if proxy := gateway.proxy:
                    token = (
                        "" if proxy.settings.token or not proxy.token else f", token {proxy.token}"
                    )
                    click.echo(f"HTTP proxy at {proxy.url}/targets{token}")
                await stopped.wait()

    session.start_logging(verbose)
    session.run_loop(run())
