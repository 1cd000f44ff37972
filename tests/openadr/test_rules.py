"""Every conformance rule is shown by a test, or excused in docs/standards.md."""

from tests.support.environment import shared
from tests.support.rules import assert_traced, table_rows


def test_every_rule_is_traced():
    rows = table_rows(shared("standards/openadr.md"), r"\d+")
    rules = [f"OADR-{n}" for n, cells in rows.items() if cells[0] in ("VTN", "VEN", "both")]
    assert len(rules) == 153
    assert_traced(rules, r"OADR-\d+")
