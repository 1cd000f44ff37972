"""Several server processes on one set of ports and one PostgreSQL database."""

import asyncio
import contextlib
import logging
import multiprocessing
import socket
from collections.abc import AsyncIterator, Callable
from multiprocessing.process import BaseProcess
from multiprocessing.synchronize import Event

from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.http.listener import take_port
from gridcore.loops import start_loop
from tieline.config import Config
from tieline.server.headend import HeadEnd

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.2
_RESTART_SECONDS = 1.0

# Runs in the new process. It sets the event once it serves.
Worker = Callable[[Config, Event], None]


@contextlib.asynccontextmanager
async def supervised(config: Config, worker: Worker) -> AsyncIterator[HeadEnd]:
    """Keep the configured number of workers running. Gives a head-end that serves nothing."""
    head_end, server = HeadEnd(config), config.settings.server
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(head_end.close)
        if head_end.core.store.engine.dialect.name == "sqlite":
            raise TielineError("several workers need PostgreSQL: add --database postgresql://...")
        if not hasattr(socket, "SO_REUSEPORT"):
            raise TielineError("this system cannot share a port between workers; run one")
        await head_end.open()
        stack.enter_context(head_end.folder.exclusive())
        # Made here once, or the workers would race to issue them.
        settings = config.settings
        for plugin in settings.served():
            head_end.folder.credentials(plugin.tls)
        ports = {one.name: (server.host, settings.port_of(one.name)) for one in settings.served()}
        ports["console"] = server.console_host, server.console_port
        for name, (host, asked) in ports.items():
            # A port that is shared could not be found to be in use, so first take it alone.
            with take_port(host, asked or 0) as alone:
                port = alone.getsockname()[1]
            stack.enter_context(take_port(host, port, shared=True, listen=False))
            settings = settings.with_port(name, port)
        config = replace(config, settings=settings)
        processes: list[BaseProcess] = []
        stack.push_async_callback(_stop, processes)
        for ready in [_start(worker, config, processes) for _ in range(server.workers)]:
            while not ready.is_set():
                if not all(process.is_alive() for process in processes):
                    raise TielineError("a worker could not start; its message is above")
                await asyncio.sleep(_WATCH_SECONDS / 4)
        stack.callback(
            start_loop("workers", lambda: _replace_the_dead(worker, config, processes)).cancel
        )
        yield head_end


def _start(worker: Worker, config: Config, processes: list[BaseProcess]) -> Event:
    context = multiprocessing.get_context("spawn")
    ready = context.Event()
    process = context.Process(target=worker, args=(config, ready), name="tieline-worker")
    process.start()
    processes.append(process)
    return ready


async def _replace_the_dead(worker: Worker, config: Config, processes: list[BaseProcess]) -> None:
    events: list[Event] = []  # a worker needs its event to exist until it has started
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        for dead in [process for process in processes if not process.is_alive()]:
            await asyncio.sleep(_RESTART_SECONDS)
            log.error("worker %s ended with status %s; starting another", dead.pid, dead.exitcode)
            events = [*events[-len(processes) :], _start(worker, config, processes)]
            processes.remove(dead)


async def _stop(processes: list[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        await asyncio.to_thread(process.join)
