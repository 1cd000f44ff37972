"""The manual's samples run, and its commands, flags and links exist."""

import json
import re
import tomllib

import click
import pytest

from tests.support.environment import ROOT
from tests.support.manual import PAGES, blocks_of, prose_of, run_page
from tieline.cli import cli

RUNNABLE = [page for page in PAGES if any(b.is_run or b.title for b in blocks_of(page))]
PARSERS = {"toml": tomllib.loads, "json": json.loads, "python": lambda t: compile(t, "", "exec")}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each(RUNNABLE)
def test_a_page_runs_from_top_to_bottom(page, tmp_path):
    status, output = run_page(page, tmp_path)
    assert status == 0 and "Traceback" not in output, output


@pytest.mark.parametrize(
    "sample",
    [
        "```sh\nfalse\ntrue\n```",
        "```sh\nfalse &\n```",
        "```python\nraise SystemExit(1)\n```",
        '```toml title="tieline.toml"\nno_such_key = 1\n```',
    ],
)
def test_a_broken_sample_would_fail(tmp_path, sample):
    (tmp_path / "page.md").write_text(sample)
    assert run_page(tmp_path / "page.md", tmp_path)[0] != 0


def unknown_words(line):
    """Those of a `tieline …` line that are neither a command nor one of its flags."""
    command, words = cli, line.split()[1:]
    while isinstance(command, click.Group) and words and re.fullmatch(r"[a-z][\w|\\-]*", words[0]):
        names = re.split(r"\\?\|", words.pop(0))
        commands = [command.get_command(click.Context(command), name) for name in names]
        if None in commands:
            return names
        command = commands[0]
    flags = {flag for one in command.params for flag in (*one.opts, *one.secondary_opts)}
    given = re.findall(r"(?<![\w-])--[\w-]+", re.sub(r"'.*?'|\".*?\"", "", " ".join(words)))
    return [flag for flag in given if flag not in {*flags, "--help"}]


def test_a_wrong_command_or_flag_would_be_found():
    assert unknown_words("tieline events lsit") == ["lsit"]
    assert unknown_words("tieline events list --json --frist 1") == ["--frist"]


@each(PAGES)
def test_commands_and_flags_exist(page):
    lines = re.findall(r"`(tieline [^`]*)`", prose_of(page))
    for block in blocks_of(page):
        if block.language == "sh":
            joined = block.text.replace("\\\n", " ")
            lines += re.findall(r"^(tieline [^#|;&\n]*)", joined, re.MULTILINE)
    assert {line: words for line in lines if (words := unknown_words(line))} == {}


@each(PAGES)
def test_every_block_names_its_language_and_parses(page):
    for block in blocks_of(page):
        assert block.language, block.text
        PARSERS.get(block.language, str)(block.text)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@each(PAGES)
def test_the_source_files_that_are_named_exist(page):
    named = re.findall(r"`(\w+/[a-z0-9_/]*(?:\.py|\.toml)?)`", prose_of(page))
    ours = [path for path in named if (ROOT / path.partition("/")[0] / "__init__.py").exists()]
    assert [path for path in ours if not (ROOT / path).exists()] == []


def test_the_readme_leads_to_every_page():
    readme, *pages = PAGES
    assert [page.name for page in pages if f"(docs/{page.name}" not in readme.read_text()] == []
