"""Every rule of the rule book is shown by a test, or excused in docs/standards.md."""

from tests.support.environment import shared
from tests.support.rules import assert_traced, table_rows

RULE = r"(?!OADR)[A-Z]+-\d{1,2}"


def test_every_rule_is_traced():
    rows = table_rows(shared("standards/ieee2030_5.md"), RULE)
    rules = [rule for rule, cells in rows.items() if cells[0] in ("client", "server", "both")]
    assert len(rules) == 207
    assert_traced(rules, RULE)
