"""Who acts as the target's operator: Tieline's command line, a shell command or a person."""

import asyncio
import contextlib
import json
import logging
import os
import signal
import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from gridcore.errors import TielineError

log = logging.getLogger(__name__)

Values = Mapping[str, Any]

_COMMAND_SECONDS = 120.0
_CANNOT = 3  # the exit status by which a shell command declines an action


class DriverError(TielineError):
    """The action was not done, so the case that wanted it is skipped."""


@dataclass(frozen=True)
class Action:
    """Something that the target's operator does.

    `ask` is the sentence for a person, with `{name}` for each value. `tieline` gives the
    arguments of the command that does it, or is None where Tieline cannot. A `lasting` action
    runs until the case ends, as a client does. A value of type bytes arrives as a file's path.

    Internal: `tieline`.
    """

    name: str
    ask: str
    tieline: Callable[[Values], Sequence[object]] | None = None
    lasting: bool = False


async def _nothing() -> None:
    return None


@dataclass
class Done:
    """What an action printed, and how to end a lasting one, whose `lines` grow while it runs.

    Internal: `json`.
    """

    lines: list[str] = field(default_factory=list)
    stop: Callable[[], Awaitable[None]] = _nothing

    def json(self) -> Any:
        """The output as one JSON value, or None if it is not one."""
        try:
            return json.loads("\n".join(self.lines))
        except ValueError:
            return None


class Driver(ABC):
    """Acts as the target's operator."""

    parallel = True  # can it serve several cases at once?

    @abstractmethod
    async def perform(self, action: Action, values: Mapping[str, Any]) -> Done:
        """Carry out `action` at the target, with `values` as its arguments by name.

        Returns what it printed. Raises DriverError if it cannot be done.
        """


class TielineDriver(Driver):
    """Steers Tieline through its command line, on the data folder `folder`.

    Internal: `folder`, `invoke`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._turns = asyncio.Semaphore(os.cpu_count() or 2)

    async def perform(self, action: Action, values: Values) -> Done:
        if action.tieline is None:
            raise DriverError(f"Tieline's command line cannot do {action.name}")
        arguments = [str(argument) for argument in action.tieline(values)]
        async with self._turns:
            return await self.invoke(arguments, lasting=action.lasting)

    async def invoke(self, arguments: list[str], *, lasting: bool) -> Done:
        command = [sys.executable, "-u", "-m", "tieline", *arguments]
        return await _execute(command, {"TIELINE_DIR": str(self.folder)}, lasting)


class ShellDriver(Driver):
    """Runs one command for each action. Values travel in the environment, never in its text."""

    parallel = False

    def __init__(self, command: str) -> None:
        self._command = command

    async def perform(self, action: Action, values: Values) -> Done:
        environment = {
            f"CONFORMANCE_{key.upper()}": text for key, text in _texts(values, "\n").items()
        }
        environment["CONFORMANCE_ACTION"] = action.name
        shell = ["cmd", "/c"] if os.name == "nt" else ["/bin/sh", "-c"]
        return await _execute([*shell, self._command], environment, action.lasting)


class PersonDriver(Driver):
    """Asks at the terminal."""

    parallel = False
    _reading: Future[str] | None = None  # outlives a question that was cut short

    async def perform(self, action: Action, values: Values) -> Done:
        print(f"\n>>> {action.ask.format_map(_texts(values, ', '))}", file=sys.stderr)
        print("    Enter when done, or s to skip: ", end="", file=sys.stderr, flush=True)
        if self._reading is None or self._reading.done():
            self._reading = _next_line()
        answer = await asyncio.wrap_future(self._reading)
        if not answer or answer.strip().lower() in ("s", "skip"):
            raise DriverError(f"the operator left out {action.name}")
        return Done([answer.strip()])


def _next_line() -> Future[str]:
    typed = Future[str]()
    typed.set_running_or_notify_cancel()
    # A daemon, so that an unanswered question does not keep the process alive.
    threading.Thread(target=lambda: typed.set_result(sys.stdin.readline()), daemon=True).start()
    return typed


def _texts(values: Values, between: str) -> dict[str, str]:
    return {
        key: between.join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        for key, value in values.items()
    }


def _written(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")


async def _execute(command: list[str], environment: Mapping[str, str], lasting: bool) -> Done:
    # Files, as a pipe stays open for as long as a server that the command left running.
    with contextlib.ExitStack() as files:
        output, errors = (files.enter_context(tempfile.TemporaryFile()) for _ in range(2))
        process = await asyncio.create_subprocess_exec(
            *command,
            env={**os.environ, **environment},
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE if lasting else output,
            stderr=errors,
            start_new_session=True,
            limit=1 << 24,
        )
        kept = files.pop_all()
    lines: list[str] = []

    async def follow() -> str:
        """What went wrong, if anything."""
        with kept:
            while process.stdout and (line := await process.stdout.readline()):
                lines.append(line.decode(errors="replace").rstrip("\r\n"))
            status = await process.wait()
            lines.extend(_written(output).splitlines())
            said = _written(errors).strip()[-300:]
        if status == _CANNOT:
            return "the driver's command does not offer this action"
        return f"the driver's command exited with {status}: {said}" if status else ""

    def tell(ended: asyncio.Task[str]) -> None:
        if not ended.cancelled() and ended.result():
            log.warning("While its case was running, %s", ended.result())

    following = asyncio.create_task(follow())

    async def stop() -> None:
        following.remove_done_callback(tell)
        for number in (signal.SIGTERM, getattr(signal, "SIGKILL", signal.SIGTERM)):
            if not following.done():
                with contextlib.suppress(ProcessLookupError):
                    getattr(os, "killpg", os.kill)(process.pid, number)
                await asyncio.wait([following], timeout=10)

    try:  # a lasting command gets a moment in which to decline
        await asyncio.wait([following], timeout=0.3 if lasting else _COMMAND_SECONDS)
    except asyncio.CancelledError:
        await stop()
        raise
    if following.done():
        if problem := following.result():
            raise DriverError(problem)
    elif lasting:
        following.add_done_callback(tell)
    else:
        await stop()
        raise DriverError(f"the driver's command took over {_COMMAND_SECONDS:g} s")
    return Done(lines, stop)
