"""What a test may need from outside the repository, and what happens where it is absent."""

import importlib
import os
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


def free_port(kind=socket.SOCK_STREAM):
    """A loopback port for a program that cannot be told to choose its own."""
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
