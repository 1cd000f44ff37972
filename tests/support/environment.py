"""What a test may need from outside the repository, and what happens where it is absent."""

import importlib
import os
import random
import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared(relative):
    """A file or folder of the reference material beside the checkout."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"reference material is absent: shared/{relative}")
    return path


def missing_peer(reason):
    if os.environ.get("TIELINE_REQUIRE_PEERS") == "1":
        pytest.fail(f"a required peer is missing: {reason}")
    pytest.skip(reason, allow_module_level=True)


def peer_module(name):
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return missing_peer(f"the Python package {name} is not installed")


def peer_program(name):
    return shutil.which(name) or missing_peer(f"the program {name} is not on PATH")


_claims = []


def free_port(kind=socket.SOCK_STREAM):
    """A loopback port for a program that cannot be told to choose its own.

    It lies below those that the system hands out, and no other test process is given it for as
    long as this one lives.
    """
    lowest = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    for port in random.SystemRandom().sample(range(10_000, max(lowest, 20_000)), 500):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0tieline-test-port-{port}")
            with socket.socket(socket.AF_INET, kind) as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return port
    raise OSError("no loopback port is free")
