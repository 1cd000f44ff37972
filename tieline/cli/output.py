"""Printing results: aligned text for people, JSON for programs."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import click

_MOST_NAMED = 20


def printable(value: object) -> str:
    """A device's text must not steer the terminal."""
    text = "" if value is None else str(value)
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    )


def print_json(value: object) -> None:
    import msgspec

    from gridcore.results import plain_number

    click.echo(msgspec.json.format(msgspec.json.encode(value, enc_hook=plain_number)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    lines = [[printable(cell) for cell in row] for row in rows]
    if not lines and empty:
        click.echo(empty)
        return
    lines.insert(0, [title.upper() for title in header])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    click.echo(
        "\n".join(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
            for line in lines
        )
    )


def print_fields(fields: Mapping[str, object]) -> None:
    shown = {name: value for name, value in fields.items() if value not in (None, "")}
    width = max(map(len, shown), default=0)
    for name, value in shown.items():
        click.echo(f"{name.ljust(width)}  {printable(value)}")


def warn(text: str) -> None:
    click.echo(printable(text), err=True)


def warn_unreached(unreached: Mapping[str, str]) -> None:
    for name, reason in list(unreached.items())[:_MOST_NAMED]:
        warn(f"Not sent to {name}: {reason}")
    if len(unreached) > _MOST_NAMED:
        warn(f"and {len(unreached) - _MOST_NAMED} more; --json names them all.")


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and nothing elsewhere. Call the result once for each step."""
    hidden = not sys.stderr.isatty() or total < 2
    with click.progressbar(length=total, label=label, file=sys.stderr, hidden=hidden) as bar:
        yield lambda: bar.update(1)


@contextlib.contextmanager
def working(label: str) -> Iterator[None]:
    """For work of unknown length: the seconds so far on a terminal, and nothing elsewhere."""
    done = threading.Event()

    def count() -> None:
        seconds = 0
        while not done.wait(1):
            seconds += 1
            click.echo(f"\r{label}: {seconds} s", nl=False, err=True)
        click.echo("\r\x1b[K" * bool(seconds), nl=False, err=True)

    counter = threading.Thread(target=count if sys.stderr.isatty() else None)
    counter.start()
    try:
        yield
    finally:
        done.set()
        counter.join()


def warn_of(names: Sequence[str], sentence: str) -> None:
    if names:
        more = len(names) - _MOST_NAMED
        rest = f" and {more:,} more (--json names them all)" if more > 0 else ""
        warn(sentence.format(", ".join(names[:_MOST_NAMED]) + rest))
