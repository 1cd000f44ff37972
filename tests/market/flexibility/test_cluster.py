import os
import signal
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from market.flexibility import admm
from market.flexibility.assets import Facility, Vehicle
from market.flexibility.case import InfeasibleError
from market.flexibility.cluster import ClusterError, OnDask, open_executor
from market.flexibility.facilities import Agent
from market.placement.pinning import pin
from tests.support.environment import peer_module
from tieline.simulation.markets.flexibility.examples import crowd, example, feeder15

distributed = peer_module("distributed")
CASE = example(feeder15().scaled(limits=0.25), assets_each=2, load=0.2, renewables=0.2)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
in_process = cache(lambda: admm.clear(CASE))


@pytest.fixture
def client():
    with (
        distributed.LocalCluster(
            n_workers=0, scheduler_kwargs={"dashboard": False}, **LOOPBACK
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def start_workers(client):
    """Starts a process for each tier, and gives each one's tier and pid by its address."""
    started = []

    def start(*tiers):
        for tier in tiers:
            command = [
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                client.scheduler.address,
            ]
            command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
            command += ["--dashboard-address", "127.0.0.1:0", "--resources", f"{tier}=1"]
            started.append((tier, subprocess.Popen(command, stderr=subprocess.DEVNULL)))
        client.wait_for_workers(len(tiers), timeout=90)
        tier_of = {process.pid: tier for tier, process in started}
        return {address: (tier_of[pid], pid) for address, pid in client.run(os.getpid).items()}

    yield start
    for _, process in started:
        process.kill()
        process.wait()


def test_batches_are_pinned_by_tier_and_a_killed_worker_changes_nothing(client, start_workers):
    workers, executor, seen = start_workers("edge", "cloud"), OnDask(client, batches=4), {}

    def watch(number, _):
        seen[number] = list(executor.ran_on)
        if number == 5:
            os.kill(workers[executor.ran_on[0]][1], signal.SIGKILL)

    cleared = admm.clear(CASE, executor=executor, on_round=watch)
    placed = pin(executor.seconds, {address: tier for address, (tier, _) in workers.items()})
    assert seen[1] == seen[5] == placed and set(placed) == set(workers)
    assert set(seen[6]) == set(executor.ran_on) == set(workers) - {placed[0]}
    assert len(cleared.rounds) > 10 and cleared.rounds == in_process().rounds
    assert np.array_equal(cleared.kw, in_process().kw)
    assert np.array_equal(cleared.prices, in_process().prices)

    executor.load(
        [Facility(name="van", node=1, assets=(Vehicle(max_kw=1, kwh=50, arrival=4),))], 4, 1
    )
    with pytest.raises(InfeasibleError, match="facility van"):
        executor.ask(Agent.alone, np.ones((1, 4)))


def test_local_workers_get_only_as_many_batches_as_are_worth_scheduling():
    with open_executor(workers=2) as executor:
        executor.load(CASE.market.facilities, 24, 0.5)
        assert len(executor.batches) == 1
        many = crowd(200).market.facilities
        executor.load(many, 24, 0.5)
        kw = executor.ask(Agent.schedule, np.full((200, 24), 0.1), np.zeros((200, 24)))
        assert len(set(executor.ran_on)) == len(executor.batches) == 2
        assert executor.seconds[0] == pytest.approx(executor.seconds[1], rel=0.02)
    assert np.array_equal(kw[-1], Agent(many[-1], 24, 0.5).schedule(np.full(24, 0.1), np.zeros(24)))


def test_a_cluster_with_no_worker_is_an_error(client):
    with open_executor(client.scheduler.address) as reached:
        assert isinstance(reached, OnDask)
    with pytest.raises(ClusterError, match="no worker"):
        admm.clear(CASE, executor=OnDask(client, patience=0))


@pytest.mark.parametrize("address", ["htp://127.0.0.1:8786", "127.0.0.1:port", "127.0.0.1"])
def test_a_misspelt_address_is_refused(address):
    with pytest.raises(ClusterError, match="tcp://HOST:8786"), open_executor(address):
        pass
