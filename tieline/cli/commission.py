"""`tieline commission`."""

import asyncio
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.services.quantities import show_time

if TYPE_CHECKING:
    from gridcore.verification.commissionings import Commissioning
    from tieline.server.headend import HeadEnd


class _Report:
    """Prints each step once, as it comes."""

    def __init__(self, zone: tzinfo, as_json: bool) -> None:
        self._zone, self._as_json, self._printed, self._detail = zone, as_json, 0, ""

    def show(self, record: "Commissioning") -> None:
        from tieline.services.commissioning.verdicts import plot

        for step in () if self._as_json else record.steps[self._printed :]:
            click.echo(output.printable(f"{step.verdict.upper():13}{step.name}: {step.evidence}"))
            for period, bar in zip(step.periods, plot(step.periods), strict=True):
                click.echo(f"{'':13}{period.start.astimezone(self._zone):%H:%M} {bar}")
        self._printed = len(record.steps)
        if record.finished is None and record.detail != self._detail:
            output.warn(f"{record.detail[:1].upper()}{record.detail[1:]}…")
            self._detail = record.detail

    def conclude(self, record: "Commissioning") -> None:
        if self._as_json:
            output.print_json(record)
        else:
            self.show(record)
            click.echo(
                output.printable(f"{record.device}: {record.result}, {record.id}; {record.detail}.")
            )


async def _test(
    head_end: "HeadEnd", name: str, disconnect: bool, report: _Report
) -> "Commissioning":
    with session.until_stopped() as stopped:
        test = asyncio.create_task(
            head_end.commissionings.run(name, disconnect=disconnect, progress=report.show)
        )
        stopping = asyncio.create_task(stopped.wait())
        await asyncio.wait([test, stopping], return_when=asyncio.FIRST_COMPLETED)
        stopping.cancel()
        test.cancel()
        await asyncio.wait([test])
    if test.cancelled():
        raise click.ClickException("stopped; the device's controls and rates are restored")
    return test.result()


@click.command("commission")
@click.argument("name", required=False)
@click.option("--disconnect", is_flag=True, help="Also disconnect it for a minute or two.")
@click.option("--list", "listing", is_flag=True, help="List the stored tests, or those of NAME.")
@click.option("--show", metavar="ID", help="Print a stored test.")
@click.option("--abort", metavar="ID", help="End a test that is running.")
@options.data_dir
@options.as_json
def command(
    name: str | None,
    disconnect: bool,
    listing: bool,
    show: str | None,
    abort: str | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Test a newly installed device, by its name or NMI. It takes about eight minutes.

    It needs a running server, and sun. It exits 0 only if the device passes.

    \b
    Example:
      tieline commission inverter-1 --disconnect
      tieline commission --list
    """
    if [bool(name or listing), bool(show), bool(abort)].count(True) != 1 or (
        disconnect and (listing or not name)
    ):
        raise click.UsageError("Give one of NAME, --list, --show ID and --abort ID.")

    async def work(head_end: "HeadEnd") -> bool:
        service, zone = head_end.commissionings, head_end.operator.zone
        report = _Report(zone, as_json)
        if listing:
            found = await service.find(name or "all", last=1000)
            rows = (
                [one.id, one.device, show_time(one.started, zone), one.result, one.detail]
                for one in found
            )
            if as_json:
                output.print_json(found)
            else:
                output.print_table(
                    ["id", "device", "started", "result", "detail"], rows, "None yet."
                )
            return True
        if name:
            report.conclude(record := await _test(head_end, name, disconnect, report))
            return record.result == "passed"
        report.conclude(await (service.get(show) if show else service.abort(abort or "")))
        return True

    if not session.run_on(folder, work):
        raise SystemExit(1)
