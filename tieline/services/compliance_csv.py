"""Rows of compliance as CSV. A day has millions, so their bytes are laid out with numpy.

Each column is a matrix of bytes with a row for each line, padded with NULs that are then dropped.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridcore.verification.compliance.axis import Floats, Keys, seconds_of, site_of
from gridcore.verification.compliance.results import VERDICTS, ComplianceRow
from gridcore.verification.compliance.scan import Judged
from gridcore.verification.compliance.summaries import in_order, label
from tieline.services.exports import csv_line, stamp

HEADER = csv_line(*ComplianceRow.__struct_fields__).encode()

_MOST_TENTHS = 10**17
_TABLED = 100_000  # tenths of a watt; most values are looked up, which is quicker than dividing


def _texts(texts: Sequence[str], which: Keys) -> Any:
    return np.array([text.encode() for text in texts])[which]


def _cells(texts: Sequence[str], which: Keys) -> Any:
    return _texts([csv_line(text, "")[:-1] for text in texts], which)


def _by_value(values: Keys, text_of: Any) -> Any:
    """Formats each distinct value once."""
    low = values.min()
    if (span := values.max() - low + 1) > 10 * _TABLED:
        distinct, which = np.unique(values, return_inverse=True)
    else:
        present = np.zeros(span, bool)
        present[values - low] = True
        distinct, which = np.flatnonzero(present) + low, (np.cumsum(present) - 1)[values - low]
    return _texts([text_of(value) for value in distinct.tolist()], which)


def _watts(values: Floats) -> list[Any]:
    """To a tenth, which is left out where it is 0. NaN is empty."""
    is_known = values == values
    tenths = (
        np.rint(np.abs(np.where(is_known, values, 0)) * 10).clip(0, _MOST_TENTHS).astype(np.int64)
    )
    sign = _texts(["", "-"], ((values < 0) & (tenths > 0)).astype(np.int64))
    high, low = np.divmod(tenths, _TABLED)
    tail = np.where(is_known, low + _TABLED * (high > 0), 2 * _TABLED)
    return [sign, _by_value(high, lambda n: str(n or "")), _TAILS[tail]]


def _tail(tenths: int, width: int) -> str:
    return f"{tenths // 10:0{width}}" + (f".{tenths % 10}," if tenths % 10 else ",")


# The last four digits and the tenth: as a whole number, after higher digits, and for no number.
_TAILS = np.array([*(_tail(n, width) for width in (1, 4) for n in range(_TABLED)), ","], "S")


def lines(judged: Judged) -> bytes:
    rows, kinds = in_order(judged)
    if not len(kinds):
        return b""
    columns = [
        _cells([device.name for device in judged.devices], site_of(rows.start)),
        _by_value(seconds_of(rows.start), lambda start: f"{stamp(start)},"),
        _by_value(rows.end - rows.start, "{},".format),
        _cells(list(judged.rows), kinds),
        *(part for watts in (rows.limit, rows.measured, rows.excess) for part in _watts(watts)),
        _cells([label(source) for source in judged.sources], rows.source),
        _texts([f"{verdict}\n" for verdict in VERDICTS], rows.verdict),
    ]
    table = np.empty(len(kinds), [(str(n), column.dtype) for n, column in enumerate(columns)])
    for number, column in enumerate(columns):
        table[str(number)] = column
    return table.tobytes().translate(None, b"\0")
