"""Facility problems on Dask distributed: one task for each batch in each round."""

import contextlib
import logging
import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from gridcore.errors import import_extra
from market.flexibility.assets import Facility, kind_of
from market.flexibility.case import ClearingError
from market.flexibility.facilities import Batch, Executor, InProcess
from market.history import Floats

T = TypeVar("T")

TIERS = ("edge", "fog", "cloud")
_ASSET_SECONDS = {"storage": 3e-4, "thermostatic": 1.5e-4, "ramped": 1.3e-4}  # for 24 slots
_OTHER_ASSET_SECONDS = 0.8e-4
_TASK_SECONDS = 0.01  # what scheduling a task costs, and so the least work to put in one
_LOOK_EVERY = 0.5
_ANY_LOCAL_PORT = "127.0.0.1:0"


class ClusterError(ClearingError):
    """The cluster cannot be reached, or has no worker."""


def estimated_seconds(facility: Facility, slots: int) -> float:
    each = (_ASSET_SECONDS.get(kind_of(asset), _OTHER_ASSET_SECONDS) for asset in facility.assets)
    return sum(each) * slots / 24


def split(seconds: Sequence[float], count: int) -> list[list[int]]:
    """The members of at most `count` batches of about equal work."""
    batches: list[list[int]] = [[] for _ in range(count)]
    work = np.zeros(count)
    for index in sorted(range(len(seconds)), key=lambda index: -seconds[index]):
        lightest = int(work.argmin())
        batches[lightest].append(index)
        work[lightest] += seconds[index]
    return [batch for batch in batches if batch]


def _run(batch: Batch, question: Callable[..., T], *arrays: Floats) -> tuple[bytes, str]:
    from distributed import get_worker

    # Left to Dask, each facility's small array would travel as a frame of its own.
    return pickle.dumps(batch.ask(question, *arrays)), get_worker().address


class OnDask:
    """Each batch stays on one worker, which keeps its solvers. A lost worker's batches move.

    If workers have a resource named after their tier, the placement chooses among those.
    `ran_on` gives the address of the worker that last answered for each of `batches`.
    """

    def __init__(self, client: Any, batches: int | None = None, patience: float = 30.0) -> None:
        """`patience` is how many seconds to wait while the cluster has no worker."""
        self._client = client
        self._wanted = batches
        self._patience = patience
        self.batches: list[list[int]] = []  # the places of each one's facilities
        self.seconds: list[float] = []  # each one's estimated work in a round
        self.ran_on: list[str] = []
        self._homes: dict[int, tuple[str, Any]] = {}  # a batch's worker, and its future there

    def _workers(self) -> dict[str, Any]:
        until = time.monotonic() + self._patience
        while not (workers := self._client.scheduler_info(n_workers=-1).get("workers")):
            if time.monotonic() > until:
                raise ClusterError(
                    "the cluster has no worker; start one with `dask worker ADDRESS`"
                )
            time.sleep(_LOOK_EVERY)
        return dict(sorted(workers.items()))

    def load(self, facilities: Sequence[Facility], slots: int, rho: float) -> None:
        seconds = [estimated_seconds(facility, slots) for facility in facilities]
        worthwhile = max(1, math.floor(sum(seconds) / _TASK_SECONDS))
        with _as_cluster_error():
            workers = self._workers()
            self.batches = split(seconds, self._wanted or min(len(workers), worthwhile))
            self.seconds = [sum(seconds[index] for index in batch) for batch in self.batches]
            self._contents = [Batch([facilities[i] for i in b], slots, rho) for b in self.batches]
            self.ran_on, self._homes = [""] * len(self.batches), {}
            self._house(workers)

    def _house(self, workers: dict[str, Any]) -> list[int]:
        """Give a worker to each batch that has none alive, and say which those were."""
        homed = {number for number, (address, _) in self._homes.items() if address in workers}
        homeless = [number for number in range(len(self.batches)) if number not in homed]
        tiers = {
            address: tier
            for address, worker in workers.items()
            for tier in TIERS
            if tier in worker.get("resources", {})
        }
        if tiers and homeless:
            from market.placement.pinning import pin

            chosen = pin([self.seconds[number] for number in homeless], tiers)
        else:
            busy = [self._homes[number][0] for number in homed]
            idlest = sorted(workers, key=busy.count)
            chosen = [idlest[turn % len(idlest)] for turn in range(len(homeless))]
        for number, address in zip(homeless, chosen, strict=True):
            held = self._submit(address, _keep, self._contents[number])
            self._homes[number] = (address, held)
        return homeless

    def _submit(self, address: str, *call: Any) -> Any:
        # Strictly there: a task that Dask may move would be stolen, and its solvers built again.
        return self._client.submit(*call, workers=[address], pure=False)

    def ask(self, question: Callable[..., T], *arrays: Floats) -> list[T]:
        def start(number: int) -> Any:
            address, held = self._homes[number]
            rows = (array[self.batches[number]] for array in arrays)
            return self._submit(address, _run, held, question, *rows)

        answers: dict[int, T] = {}
        with _as_cluster_error():
            waiting = {number: start(number) for number in range(len(self.batches))}
            while waiting:
                number = next(iter(waiting))
                try:
                    found, self.ran_on[number] = waiting[number].result(_LOOK_EVERY)
                except TimeoutError:
                    waiting |= {n: start(n) for n in self._house(self._workers()) if n in waiting}
                else:
                    answers.update(zip(self.batches[number], pickle.loads(found), strict=True))
                    del waiting[number]
        return [answers[index] for index in range(len(answers))]


def _keep(batch: Batch) -> Batch:
    return batch


@contextlib.contextmanager
def _as_cluster_error() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except (OSError, CancelledError, KilledWorker, ClosedClientError) as error:
        raise ClusterError(f"the cluster failed: {error}; check its scheduler") from error


@contextlib.contextmanager
def open_executor(cluster: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    """On the scheduler at `cluster`, or on `workers` new processes here, or else in this one."""
    if not (cluster or workers):
        yield InProcess()
        return
    distributed = import_extra("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        scheduler = cluster or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=_ANY_LOCAL_PORT,
                worker_dashboard_address=_ANY_LOCAL_PORT,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            )
        )
        try:
            if cluster:  # a client would wait out its timeouts on an address that cannot work
                distributed.comm.resolve_address(cluster)
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f"no Dask scheduler answers at {cluster}: {error}; give one as tcp://HOST:8786"
            ) from error
        stack.callback(client.close)
        yield OnDask(client)
