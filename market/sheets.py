"""What the mechanisms' CSV files have in common."""

import re

from gridcore.sheets import Sheet

_SUMS = re.compile(
    r"(grand|sub)?(totals?|sums?|average|mean)|(gesamt|zwischen)?summe|gesamt|somme|somma|suma"
    r"|totale|totaal|totalt|итого|合计|合計|합계"
)


def refuse_sums(sheet: Sheet, column: str) -> None:
    """A spreadsheet's foot would pass for one more row. `column` holds the rows' names."""
    for row in sheet.rows:
        name = row[column]
        if _SUMS.fullmatch(re.sub(r"\(.*\)|[\W_]", "", name.casefold())):
            raise sheet.fault(row, f"{name!r} looks like a row of sums; remove it, or rename it")
