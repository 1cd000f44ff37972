"""A CSV file of clients to enrol."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridcore.errors import TielineError
from gridcore.identity import parse_fingerprint, parse_lfdi, parse_pin
from gridcore.sheets import Row, Sheet, read_sheet
from gridcore.vocabulary import Kind
from tieline.admission import Enrolment, folder_name

_KINDS: dict[str, Kind] = {"device": "device", "aggregator": "aggregator", "ven": "ven"}
_ALIASES = {"groups": "group", "venid": "ven_id", "type": "kind"}
COLUMNS = ("name", "kind", "group", "lfdi", "fingerprint")
COLUMNS_BEYOND = ("aggregator", "edition", "profile", "pin", "ven_id")


def read_roster(
    path: Path, out: Path, common: Mapping[str, Any], encoding: str | None = None
) -> tuple[Sheet, list[Enrolment]]:
    """One enrolment for each row. `common` fills what a row leaves empty."""
    sheet = read_sheet(path, ["name", "kind"], aliases=_ALIASES, encoding=encoding)
    if not sheet.rows:
        raise sheet.fault(None, "there is no row below the header")
    enrolments = []
    for row in sheet.rows:
        try:
            enrolments.append(_enrolment(row, out, common))
        except TielineError as error:
            raise sheet.fault(row, str(error)) from error
    return sheet, enrolments


def _enrolment(row: Row, out: Path, common: Mapping[str, Any]) -> Enrolment:
    if not row["name"]:
        raise TielineError("the name is empty")
    if row["kind"].lower() not in _KINDS:
        raise TielineError(f"the kind is {row['kind']!r}; write device, aggregator or ven")
    for column in ("name", "lfdi", "fingerprint"):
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
    }
    groups = [name.strip() for name in re.split(r"[;|]", row["group"]) if name.strip()]
    fields = {**common, **{name: value for name, value in own.items() if value is not None}}
    fields["groups"] = (*groups, *common.get("groups", ()))
    return Enrolment(
        name=row["name"],
        kind=_KINDS[row["kind"].lower()],
        out=out / folder_name(row["name"]),
        **fields,
    )
