"""What the test command itself depends on."""

import os
import socket
import subprocess
import sys

from tests.support.environment import ROOT, free_port


def test_another_process_collects_the_same_ids_at_another_time(request):
    """Workers whose ids differ run no test at all."""
    own = {item.nodeid for item in request.session.items}
    files = sorted({nodeid.partition("::")[0] for nodeid in own})
    collected = subprocess.run(
        [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", "", *files],
        cwd=ROOT,
        env={k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
        | {"PYTHONHASHSEED": "20305"},
        capture_output=True,
        text=True,
    )
    assert own - set(collected.stdout.splitlines()) == set()


def test_a_free_port_is_given_to_no_other_process():
    ask = "from tests.support.environment import *; print(*(free_port() for _ in range(400)))"
    own = {free_port() for _ in range(400)}
    theirs = subprocess.check_output([sys.executable, "-c", ask], cwd=ROOT, text=True).split()
    assert len(own | set(map(int, theirs))) == 800
    with socket.create_server(("127.0.0.1", 0)) as chosen_by_the_system:
        assert chosen_by_the_system.getsockname()[1] not in own
