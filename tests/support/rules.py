"""Traces a rule book's rules to the tests that show them, without running those tests."""

import ast
import re
from collections import defaultdict

from tests.support.environment import ROOT

_EXCUSES = ROOT / "docs" / "standards.md"


def marked_rules(pattern, folder=ROOT / "tests"):
    """Each id that matches `pattern` in a `pytest.mark.rule(...)`, with where it is marked."""
    found = defaultdict(list)
    for path in sorted(folder.rglob("test_*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("mark.rule"):
                for argument in node.args:
                    if isinstance(argument, ast.Constant) and re.fullmatch(pattern, argument.value):
                        found[argument.value].append(f"{path.name}:{node.lineno}")
    return dict(found)


def table_rows(page, pattern):
    """From a Markdown page, each table row whose first cell matches: that cell, and the rest."""
    rows = {}
    for line in page.read_text(encoding="utf-8").splitlines():
        first, *rest = (cell.strip() for cell in line.strip().strip("|").split("|"))
        if line.startswith("|") and re.fullmatch(pattern, first):
            rows[first] = rest
    return rows


def assert_traced(rules, pattern):
    """Every one of `rules` is marked on a test, or has a `| id | reason |` row in the manual."""
    rules, tested = set(rules), set(marked_rules(pattern))
    excused = {rule for rule, cells in table_rows(_EXCUSES, pattern).items() if any(cells)}
    faults = {
        "neither tested nor listed": rules - tested - excused,
        "both tested and listed": tested & excused,
        "not in the rule book": (tested | excused) - rules,
    }
    assert not any(faults.values()), {name: sorted(ids) for name, ids in faults.items() if ids}
