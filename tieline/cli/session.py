"""Running a command's work: on a data folder, or until the user stops it."""

import asyncio
import contextlib
import getpass
import json
import logging
import signal
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from tieline.cli.output import printable

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.operator import Operator

T = TypeVar("T")

_TIME = "%Y-%m-%dT%H:%M:%S%z"


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, on uvloop where there is one."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(work)
    return uvloop.run(work)


class _OneLine(logging.Formatter):
    """Keeps a client's text from forging a log line or steering the terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": self.formatTime(record, _TIME),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def start_logging(verbose: bool = False, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    text = _OneLine("%(asctime)s %(levelname)-7s %(message)s", _TIME)
    handler.setFormatter(_JsonLines() if as_json else text)
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for package in ("coap_proxy", "gridcore", "ieee2030_5", "market", "openadr", "tieline"):
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)


@contextlib.contextmanager
def until_stopped() -> Iterator[asyncio.Event]:
    """An event that Ctrl-C or SIGTERM sets."""
    stopped, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        with contextlib.suppress(NotImplementedError):  # Windows raises KeyboardInterrupt instead
            loop.add_signal_handler(number, stopped.set)
    yield stopped


def _who_and_what() -> tuple[str, str, dict[str, object]]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    context = click.get_current_context(silent=True)
    given = {k: v for k, v in context.params.items() if k != "folder"} if context else {}
    return f"command line ({user})", context.command_path if context else "tieline", given


def run_on(folder: Path, work: Callable[["HeadEnd"], Awaitable[T]], *, create: bool = False) -> T:
    """Open the head-end's data, without its ports, and do `work` on it."""
    from tieline.config import Config
    from tieline.config.formats import folder_format
    from tieline.server.headend import HeadEnd
    from tieline.services import audit

    async def session() -> T:
        head_end = HeadEnd(Config.load(folder))
        try:
            if not create:
                head_end.folder.require()
            is_new = folder_format(folder) is None
            await head_end.open()
            if is_new:
                click.echo(f"Made a new head-end in {folder}.", err=True)
            with audit.acting(head_end.core.store, *_who_and_what()):
                return await work(head_end)
        finally:
            await head_end.close()

    return asyncio.run(session())


def run(folder: Path, work: Callable[["Operator"], Awaitable[T]], *, create: bool = False) -> T:
    return run_on(folder, lambda head_end: work(head_end.operator), create=create)
