"""`tieline enroll`."""

from pathlib import Path
from typing import Any

import click

from gridcore.devices.names import parse_nmi
from gridcore.identity import parse_pin
from gridcore.vocabulary import Kind
from tieline.cli import credentials, options, output, session

_OF_ONE_CLIENT = ("cert", "lfdi", "fingerprint", "pin", "ven_id", "nmi", "controller")


@click.command("enroll")
@click.argument("kind", type=click.Choice(["device", "aggregator", "ven"]), required=False)
@click.argument("name", required=False)
@click.option(
    "--from",
    "roster",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A CSV file with the columns name, kind, and optionally group, nmi, lfdi, fingerprint.",
)
@options.encoding
@click.option("--group", "groups", multiple=True, help="A group to join; made if it is new.")
@click.option("--nmi", type=options.Parsed("nmi", parse_nmi), help="Its site's connection point.")
@click.option(
    "--controller",
    is_flag=True,
    default=None,
    help="Of its NMI's devices, this gets the site's limits.",
)
@credentials.tags
@credentials.credential_options
@click.option("--aggregator", metavar="NAME", help="The aggregator that speaks for this device.")
@click.option("--edition", help="2018 or 2023; for a VEN, 2.0b or 2.0a.")
@click.option("--profile", help="base, csip, csip-aus, csip-aus-1.3 or csip-aus-storage.")
@click.option("--pin", type=options.Parsed("digits", parse_pin), help="[default: random]")
@click.option("--ven-id", help="[default: the name]")
@click.option("--set", "pairs", multiple=True, metavar="KEY=VALUE", help="A protocol's option.")
@options.data_dir
@options.as_json
def command(
    kind: Kind | None,
    name: str | None,
    roster: Path | None,
    encoding: str | None,
    out: Path | None,
    pairs: tuple[str, ...],
    folder: Path,
    as_json: bool,
    **details: Any,
) -> None:
    """Admit an IEEE 2030.5 device or aggregator, or an OpenADR VEN.

    A client that brings no certificate is issued an identity folder. With --from, every row is
    admitted or none is, and the identities go into folders under --out (./identities).

    \b
    Example:
      tieline enroll device inverter-1 --group feeder-7 --nmi 4102000001 --tag installer=sunny
      tieline enroll ven building-1 --cert building.pem
      tieline enroll --from fleet.csv
    """
    details = {key: value for key, value in details.items() if value is not None}
    details["options"] = credentials.parse_options(pairs)
    if roster is not None:
        if kind or any(key in details for key in _OF_ONE_CLIENT):
            raise click.UsageError(
                "With --from, the file gives each client's name and certificate."
            )
        _enroll_file(roster, encoding, out or Path("identities"), details, folder, as_json)
        return
    if kind is None or name is None:
        raise click.UsageError(
            "Give a kind and a name, as in `enroll device inverter-1`, or --from."
        )
    from tieline.services.admission import folder_name

    details |= {"kind": kind, "out": out or Path(folder_name(name))}
    enrolled = session.run(folder, lambda operator: operator.enroll(name, **details), create=True)
    credentials.print_enrolled(enrolled, "Enrolled", as_json)


def _enroll_file(
    roster: Path,
    encoding: str | None,
    out: Path,
    common: dict[str, Any],
    folder: Path,
    as_json: bool,
) -> None:
    from gridcore.fleet.enrolment import ApplicantError
    from tieline.services.roster import COLUMNS, COLUMNS_BEYOND, read_roster

    sheet, asked = read_roster(roster, out, common, encoding)
    for column in sheet.titles.keys() - {*COLUMNS, *COLUMNS_BEYOND}:
        output.warn(f"The column {sheet.titles[column]!r} is not used.")
    try:
        with output.progress("Enrolling", len(asked)) as step:
            done = session.run(folder, lambda op: op.enroll_all(asked, step), create=True)
    except ApplicantError as error:
        problem = f"{str(error).rstrip('.')}. Nothing was enrolled."
        raise sheet.fault(sheet.rows[error.index], problem) from error
    if as_json:
        output.print_json([credentials.enrolled_json(one) for one in done])
        return
    issued = sum(one.folder is not None for one in done)
    click.echo(f"Enrolled {len(done)}." + (f" {issued} identities are in {out}." if issued else ""))
