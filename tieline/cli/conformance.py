"""`tieline conformance`: black-box tests of anyone's server or client."""

import asyncio
import dataclasses
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import options, session
from tieline.cli.output import print_json, print_table, printable

if TYPE_CHECKING:
    from conformance import Driver, Options, Report, Result
    from conformance.suite import Suite

_COLOURS = {"pass": "green", "fail": "red", "warning": "yellow"}
_POSITIVE = click.FloatRange(0, 1e6, min_open=True)


@click.group()
def command() -> None:
    """Test anyone's server or client against the standard.

    \b
    Example:
      tieline conformance list sep2-server
      tieline conformance run sep2-server https://localhost:8443/dcap --identity inverter-1
    """


def _suite(name: str) -> "Suite":
    from conformance.suites import load_suite

    return load_suite(name)


@command.command("list")
@click.argument("suite", type=options.Parsed("suite", _suite), required=False)
@click.option("--cases", "view", flag_value="cases", help="List cases instead of rules.")
@click.option("--actions", "view", flag_value="actions", help="List what a driver is asked to do.")
@click.option("--capabilities", "view", flag_value="file", help="Print a capability file to edit.")
@options.as_json
def list_(suite: "Suite | None", view: str | None, as_json: bool) -> None:
    """Show which rules are covered, and which cannot be seen from outside.

    \b
    Example:
      tieline conformance list sep2-client --cases
    """
    from conformance.suites import SUITES

    if view == "file":
        if suite is None:
            raise click.UsageError(f"Name the suite: {', '.join(SUITES)}.")
        click.echo(_capability_file(suite))
        return
    suites = [suite] if suite else [_suite(name) for name in SUITES]
    rows = [{"suite": one.name, **row} for one in suites for row in _rows(one, view)]
    if as_json:
        print_json(rows)
        return
    header = list(rows[0]) if rows else []
    print_table(header, ([_cell(value) for value in row.values()] for row in rows), "None.")


def _cell(value: object) -> object:
    if isinstance(value, list):
        return " ".join(value[:3]) + (f" +{len(value) - 3}" if len(value) > 3 else "")
    return ("yes" if value else "") if isinstance(value, bool) else value


def _rows(suite: "Suite", view: str | None) -> list[dict[str, Any]]:
    if view == "actions":
        return [{"action": a.name, "lasting": a.lasting, "asks": a.ask} for a in suite.actions]
    if view == "cases":
        return [
            {"id": c.id, "set": c.area, "writes": c.writes, "driver": c.driven}
            | {"rules": list(c.rules), "title": c.title}
            for c in suite.cases
        ]
    return [
        {
            "rule": rule.id,
            "status": "covered" if cases else "not visible" if rule.unseen else "no case",
            "cases": cases,
            "words": rule.words + (f" ({rule.unseen})" if rule.unseen and not cases else ""),
        }
        for rule, cases in suite.coverage()
    ]


def _capability_file(suite: "Suite") -> str:
    lines = ['product = "Name and version"', "", "[supports]"]
    lines += [f"{name} = {str(value).lower()}" for name, value in suite.features.items()]
    lines += ["# A part is tested if the product shows it. true demands it; false leaves it out."]
    lines += [f"# {name} = true" for name in suite.areas if name not in suite.features]
    lines += ["", "[settings]"]
    lines += [f'{name} = "{s.default}"  # {s.help}' for name, s in suite.settings.items()]
    return "\n".join(lines)


def _driver(name: str | None, shell: str | None, folder: Path) -> "Driver | None":
    from conformance import PersonDriver, ShellDriver, TielineDriver

    if (name == "shell" and not shell) or (shell and name not in (None, "shell")):
        raise click.UsageError("--driver shell and --driver-command COMMAND go together.")
    if shell:
        return ShellDriver(shell)
    return {"tieline": TielineDriver(folder), "person": PersonDriver()}.get(name or "")


def _address(listen: str) -> tuple[str, int]:
    host, colon, port = listen.rpartition(":")
    if not colon or listen.endswith("]"):
        host, port = listen, "0"
    if host.isdecimal() or not (host and port.isdecimal() and int(port) < 65536):
        raise click.BadParameter("give HOST or HOST:PORT.", param_hint="--listen")
    if (host := host.strip("[]")) in ("0.0.0.0", "::"):
        told = "the target is told this address, so give one at which it reaches this machine."
        raise click.BadParameter(told, param_hint="--listen")
    return host, int(port)


def _why(result: "Result") -> str:
    worst = next((f for f in result.findings if f.verdict == result.verdict), None)
    return (f"{', '.join(worst.rules)}: " if worst else "") + printable(result.detail)


def _show(result: "Result", done: int, total: int) -> None:
    verdict = click.style(f"{result.verdict:14}", fg=_COLOURS.get(result.verdict))
    count, judged = f"[{done:{len(str(total))}}/{total}]", result.verdict in _COLOURS
    about = result.case.title if judged else _why(result)
    click.echo(f"{count} {verdict} {result.id}  {about}", err=True)
    if result.findings or (judged and result.remark):
        click.echo(f"{'':{len(count) + 16}}{_why(result)}", err=True)


def _sum_up(report: "Report") -> None:
    for result in report.results:
        if result.verdict == "fail":
            click.echo(f"Failed {result.id}  {_why(result)}")
    counts = ", ".join(f"{count} {verdict}" for verdict, count in report.counts.items())
    click.echo(f"{counts}, in {report.seconds:.0f} s.")


async def _until_interrupted(name: str, wanted: "Options") -> "Report":
    from conformance import run_suite

    async def interrupt() -> None:
        await stopped.wait()
        wanted.stop.set()
        click.echo("\nTidying up. Press Ctrl-C again to leave at once, with no report.", err=True)
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with session.until_stopped() as stopped:
        watching = asyncio.create_task(interrupt())
        try:
            return await run_suite(name, wanted, _show)
        finally:
            watching.cancel()


@command.command()
@click.argument("suite", type=options.Parsed("suite", _suite))
@click.argument("url", required=False)
@click.option(
    "--identity",
    "identities",
    multiple=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="For a server: an identity that it admits; a second one shows that they are kept apart. "
    "For a client: where to write the identity that it is to use.",
)
@click.option(
    "--listen",
    default="127.0.0.1",
    show_default=True,
    metavar="HOST[:PORT]",
    help="The runner's own address, as the target reaches it.",
)
@click.option("--only", multiple=True, metavar="ID", help="A case or rule; * is a wildcard.")
@click.option("--function-set", "function_sets", multiple=True, help="A function set or service.")
@click.option("--profile", "profiles", multiple=True, help="A profile, such as csip.")
@click.option(
    "--capabilities",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A TOML file that states what the product supports.",
)
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="A suite's setting.")
@click.option(
    "--driver",
    type=click.Choice(["tieline", "person", "shell"]),
    help="Who acts as the target's operator. Without one, cases that need it are skipped.",
)
@click.option("--driver-command", metavar="COMMAND", help="What the shell driver runs.")
@options.data_dir
@click.option("--read-only", is_flag=True, help="Leave out the cases that write to the target.")
@click.option("--pace", type=_POSITIVE, default=1.0, help="Multiplies waits: 5 for a slow target.")
@click.option("--timeout", type=_POSITIVE, default=10.0, help="Seconds for one answer (10).")
@click.option("--time-limit", type=_POSITIVE, default=14400.0, help="Seconds for the run (4 h).")
@click.option("--jobs", type=click.IntRange(1), help="Cases at once.")
@click.option(
    "--report",
    "out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write report.html, junit.xml and report.json here.",
)
@options.as_json
def run(
    suite: "Suite",
    listen: str,
    capabilities: Path | None,
    settings: tuple[str, ...],
    driver: str | None,
    driver_command: str | None,
    folder: Path,
    out: Path | None,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Run SUITE: sep2-server, sep2-client, vtn or ven. Exits 1 if a case fails.

    \b
    Example:
      tieline conformance run sep2-server https://localhost:8443/dcap \\
          --identity inverter-1 --report report
      tieline conformance run sep2-client --listen 192.0.2.7:8443 --identity device
    """
    from conformance import Capabilities, Options, write_reports
    from conformance.reports import as_data

    if suite.tests == "server" and not (chosen["url"] and chosen["identities"]):
        raise click.UsageError(f"{suite.name} needs the server's URL and --identity FOLDER.")
    if suite.tests == "client" and chosen["url"]:
        raise click.UsageError(f"{suite.name} takes no URL: the client calls --listen HOST:PORT.")
    if any("=" not in setting for setting in settings):
        raise click.BadParameter("give KEY=VALUE.", param_hint="--set")
    stated = Capabilities.load(capabilities) if capabilities else Capabilities()
    given = dict(setting.split("=", 1) for setting in settings)
    host, port = _address(listen)
    wanted = Options(
        host=host,
        port=port,
        capabilities=dataclasses.replace(stated, settings=stated.settings | given),
        driver=_driver(driver, driver_command, folder),
        say=lambda text: click.echo(text, err=True),
        **chosen,
    )
    if out:
        out.mkdir(parents=True, exist_ok=True)  # so that a bad folder does not cost a whole run
    report = asyncio.run(_until_interrupted(suite.name, wanted))
    if out:
        write_reports(report, out)
    if as_json:
        print_json(as_data(report))
    else:
        _sum_up(report)
        if out:
            click.echo(f"The report is {out / 'report.html'}.")
    if report.failed or wanted.stop.is_set():
        raise SystemExit(1)
