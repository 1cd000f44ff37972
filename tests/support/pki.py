"""One authority for the whole test run, as making RSA keys takes time."""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

from certs import Authority

PEN = 32473  # reserved for documentation by RFC 5612
NAMES = ("localhost", "127.0.0.1", "::1")


@functools.cache
def shared_authority():
    """The run's authority, with server certificates for `NAMES`. Do not change its folder."""
    folder = Path(tempfile.mkdtemp(prefix="tieline-pki-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    authority = Authority.open(folder, pen=PEN)
    authority.sep2_server(NAMES)
    authority.openadr_server(NAMES)
    return authority


def copy_pki(pki_folder):
    """A test's own copy of that authority. All copies have the same roots."""
    shutil.copytree(shared_authority().folder, pki_folder, dirs_exist_ok=True)
    return Authority.open(pki_folder, pen=PEN)
