"""A PostgreSQL server of the tests' own, on a loopback port."""

import contextlib
import glob
import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.environment import free_port, missing_peer, peer_module


class Postgres:
    def __init__(self, programs, folder, durable):
        self._fsync = "on" if durable else "off"
        self._programs = programs
        self._folder = folder
        self._numbers = itertools.count()
        self.port = free_port()
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(folder, self._user)
        self._run("initdb", "-U", "tieline", "-A", "trust", "-E", "UTF8", "--no-sync")

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, capture_output=True)

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k {self._folder} -c fsync={self._fsync}"
        self._run("pg_ctl", "start", "-w", "-o", options, "-l", self._folder / "log")

    @property
    def pid(self):
        return int((self._folder / "data" / "postmaster.pid").read_text().split()[0])

    def stop(self):
        self._run("pg_ctl", "stop", "-w", "-m", "fast")

    def crash(self):
        """Stop it with no checkpoint, so that its next start must recover from its log."""
        self._run("pg_ctl", "stop", "-w", "-m", "immediate")

    def new_database(self):
        name, server = f"test{next(self._numbers)}", f"postgresql://tieline@127.0.0.1:{self.port}"
        with peer_module("psycopg").connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"


@contextlib.contextmanager
def running_postgres(durable=False):
    found = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default="")
    if not found:
        missing_peer("PostgreSQL's initdb is not installed")
    with tempfile.TemporaryDirectory(prefix="tieline-pg-") as folder:
        server = Postgres(Path(found).resolve().parent, Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            server.stop()
