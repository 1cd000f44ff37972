"""A run as report.json, junit.xml and a self-contained report.html."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from lxml import etree

from conformance.cases import Finding, Verdict
from conformance.exchange import Message, path_of
from conformance.runner import Report

_MOST_LINES = 300
_MOST_COLUMNS = 2000


def printable(text: str) -> str:
    """A target's text, without what XML cannot hold or what would steer a display."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_data(report: Report) -> dict[str, Any]:
    return {
        "suite": report.suite.name,
        "target": report.target,
        "product": report.product,
        "runner": f"Tieline {version('tieline')}",
        "started": report.started.isoformat(timespec="seconds"),
        "seconds": round(report.seconds, 1),
        "counts": {str(verdict): count for verdict, count in report.counts.items()},
        "cases": [
            {
                "id": result.case.id,
                "title": result.case.title,
                "rules": list(result.case.rules),
                "verdict": str(result.verdict),
                "detail": printable(result.detail),
                "findings": [
                    {"verdict": str(f.verdict), "rules": list(f.rules), "text": printable(f.text)}
                    for f in result.findings
                ],
            }
            for result in report.results
        ],
    }


def write_reports(report: Report, folder: Path) -> None:
    """Write report.json, junit.xml and report.html into `folder`, which is made if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    data = as_data(report)
    (folder / "report.json").write_text(json.dumps(data, indent=2) + "\n", encoding="utf-8")
    (folder / "junit.xml").write_bytes(_junit(report))
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("conformance", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    page = pages.get_template("report.html").render(
        report=report,
        data=data,
        words={rule.id: rule.words for rule in report.suite.rules},
        order=["fail", "warning", "skipped", "pass", "not applicable"],
        lines=_lines,
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _junit(report: Report) -> bytes:
    counts, name = report.counts, report.suite.name
    root = etree.Element("testsuites")
    suite = etree.SubElement(
        root,
        "testsuite",
        name=name,
        tests=str(len(report.results)),
        failures=str(counts[Verdict.FAIL]),
        errors="0",
        skipped=str(counts[Verdict.SKIPPED] + counts[Verdict.NOT_APPLICABLE]),
        time=f"{report.seconds:.3f}",
    )
    for result in report.results:
        case, detail = result.case, printable(result.detail)
        test = etree.SubElement(suite, "testcase", name=case.id, classname=f"{name}.{case.area}")
        test.set("time", f"{result.seconds:.3f}")
        found = "\n".join(f"{' '.join(f.rules)}: {printable(f.text)}" for f in result.findings)
        if result.verdict == Verdict.FAIL:
            etree.SubElement(test, "failure", message=detail).text = found
        elif result.verdict == Verdict.WARNING:
            etree.SubElement(test, "system-out").text = f"warning\n{found}"
        elif result.verdict != Verdict.PASS:
            etree.SubElement(test, "skipped", message=f"{result.verdict}: {detail}")
        elif result.remark:
            etree.SubElement(test, "system-out").text = detail
    return etree.tostring(root, xml_declaration=True, encoding="utf-8", pretty_print=True)


def _lines(message: Message, finding: Finding) -> list[tuple[str, bool]]:
    """A message line by line, each with whether it is the offending one."""
    mark = finding.mark if message.from_target else None
    head = [(f"{k}: {v}", str(mark).lower() == k.lower()) for k, v in message.headers]
    body = _body(message, mark) if message.body else []
    if message.decoded is not None:
        body = [*_hex(message.body)[:4], ("This EXI stands for:", False), *body]
    hit = next((n for n, (_, marked) in enumerate(body) if marked), 0)
    first = max(0, hit - _MOST_LINES // 2)
    cut = [("…", False)]
    shown = cut * (first > 0) + body[first : first + _MOST_LINES]
    shown += cut * (len(body) > first + _MOST_LINES)
    # What is wrong with the whole message, or is missing from it, is marked at its start.
    start = (message.start, message.from_target and not any(m for _, m in (*head, *body)))
    return [(text[:_MOST_COLUMNS], m) for text, m in [start, *head, ("", False), *shown]]


def _is_binary(body: bytes) -> bool:
    return body[0] >> 6 == 0b10  # as EXI starts, and no text


def _hex(body: bytes) -> list[tuple[str, bool]]:
    return [(body[at : at + 16].hex(" "), False) for at in range(0, len(body), 16)]


def _body(message: Message, mark: str | None) -> list[tuple[str, bool]]:
    root = message.xml
    if root is None and _is_binary(message.body):
        return _hex(message.body)
    if root is None:
        raw = message.body.decode(errors="backslashreplace")
        return [(line, False) for line in raw.splitlines()]
    elements = list(root.iter(etree.Element))
    if mark and mark.startswith("/"):
        hits = [e for e in elements if path_of(e) == mark]
    else:
        hits = [e for e in elements if mark in (etree.QName(e).localname, *e.attrib)]
    laid_out = etree.fromstring(etree.tostring(root))
    etree.indent(laid_out)
    shown = etree.tostring(laid_out, encoding="unicode")
    again = list(etree.fromstring(shown).iter(etree.Element))
    marked = {again[elements.index(hit)].sourceline for hit in hits[:50]}
    return [(line, number in marked) for number, line in enumerate(shown.split("\n"), 1)]
