"""The 50 real homes, as revenue-meter data."""

import csv
import gzip
from datetime import datetime

from tests.support.environment import shared


def half_hours(since, until="9999"):
    """Rows for `meters.load`, from and before dates in ISO form. The homes are `home_001` on."""
    with gzip.open(shared("data/homes_load_kw.csv.gz"), "rt") as file:
        for row in csv.DictReader(file):
            if since <= (time := row.pop("time")) < until:
                start = datetime.fromisoformat(time)
                for name, kw in row.items():
                    wh = round(500 * float(kw), 3)
                    yield {"site": name, "start": start, "duration_s": 1800, "wh": wh}
