"""A CSV file of clients to enrol."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridcore.devices.names import parse_nmi, parse_tags
from gridcore.errors import TielineError
from gridcore.identity import parse_fingerprint, parse_lfdi, parse_pin
from gridcore.sheets import Row, Sheet, read_sheet
from gridcore.vocabulary import Kind
from tieline.services.admission import Enrolment, folder_name

_KINDS: dict[str, Kind] = {"device": "device", "aggregator": "aggregator", "ven": "ven"}
_ALIASES = {
    "groups": "group",
    "venid": "ven_id",
    "type": "kind",
    "device_lfdi": "lfdi",
}
_YES, _NO = ("yes", "y", "true", "1", "x"), ("", "no", "n", "false", "0")
# Without its identifier a client would be issued a new one, which its device does not have.
_IDENTIFIES = re.compile(r"(?:[0-9A-F]{2}[-: ]?){20}|(?:[0-9A-F]{2}:){9}[0-9A-F]{2}", re.IGNORECASE)
_NOT_READ = re.compile(r"(?:^|_)(?:sfdi|cert|certificate)(?:_file|_path|_pem)?$")
COLUMNS = ("name", "kind", "group", "lfdi", "fingerprint")
COLUMNS_BEYOND = ("aggregator", "edition", "profile", "pin", "ven_id", "nmi", "controller", "tags")


def read_roster(
    path: Path, out: Path, common: Mapping[str, Any], encoding: str | None = None
) -> tuple[Sheet, list[Enrolment]]:
    """One enrolment for each row. `common` fills what a row leaves empty."""
    known = (*COLUMNS, *COLUMNS_BEYOND)
    # A title that is merely like one of the last two, as `asset tag` is, means something else.
    sheet = read_sheet(path, known[:2], optional=known[2:-2], aliases=_ALIASES, encoding=encoding)
    unused = [column for column in sheet.titles if column not in known]
    if not sheet.rows:
        raise sheet.fault(None, "there is no row below the header")
    enrolments = []
    for row in sheet.rows:
        for column in () if row["lfdi"] or row["fingerprint"] else unused:
            if row[column] and (_IDENTIFIES.fullmatch(row[column]) or _NOT_READ.search(column)):
                raise sheet.fault(
                    row,
                    f"the column {sheet.titles[column]!r} seems to identify the client, but only "
                    "`lfdi` and `fingerprint` are read. Give one of those, or remove the column to "
                    "have a new identity issued",
                )
        try:
            enrolments.append(_enrolment(row, out, common))
        except TielineError as error:
            raise sheet.fault(row, str(error)) from error
    return sheet, enrolments


def _listed(cell: str) -> list[str]:
    return [name.strip() for name in re.split(r"[;|]", cell) if name.strip()]


def _enrolment(row: Row, out: Path, common: Mapping[str, Any]) -> Enrolment:
    if not row["name"]:
        raise TielineError("the name is empty")
    if row["kind"].lower() not in _KINDS:
        raise TielineError(f"the kind is {row['kind']!r}; write device, aggregator or ven")
    for column in ("name", "lfdi", "fingerprint", "nmi"):
        if re.fullmatch(r"\d[.,]\d+E\+\d+", row[column]):
            raise TielineError(
                f"a spreadsheet has rounded the {column} to {row[column]}; format that column "
                "as text and enter it again"
            )
    own = {
        "lfdi": parse_lfdi(row["lfdi"]) if row["lfdi"] else None,
        "fingerprint": parse_fingerprint(row["fingerprint"]) if row["fingerprint"] else None,
        "pin": parse_pin(row["pin"]) if row["pin"] else None,
        "aggregator": row["aggregator"] or None,
        "edition": row["edition"].lower() or None,
        "profile": row["profile"].lower() or None,
        "ven_id": row["ven_id"] or None,
        "nmi": parse_nmi(row["nmi"]) if row["nmi"] else None,
    }
    if row["controller"].lower() not in (*_YES, *_NO):
        raise TielineError(f"`controller` is {row['controller']!r}; write yes, or leave it empty")
    fields = {**common, **{name: value for name, value in own.items() if value is not None}}
    fields["groups"] = (*_listed(row["group"]), *common.get("groups", ()))
    fields["tags"] = {**common.get("tags", {}), **parse_tags(_listed(row["tags"]))}
    fields["controller"] = row["controller"].lower() in _YES
    return Enrolment(
        name=row["name"],
        kind=_KINDS[row["kind"].lower()],
        out=out / folder_name(row["name"]),
        **fields,
    )
