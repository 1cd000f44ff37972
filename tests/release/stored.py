"""The data that each released format left, as text in `formats/`, and how it is put back.

| In `formats/NNNN/` | Is |
|---|---|
| `folder/`, `tieline.sql` | A head-end's data folder without its PKI and token, and its database |
| `pki.txt` | The names of the PKI's files |
| `clients/NAME/` | A client's certificate, and its state file if it keeps one |
| `answers.json` | What the API and the IEEE 2030.5 server said just before the head-end stopped |
"""

import contextlib
import hashlib
import json
import sqlite3
from datetime import timedelta
from pathlib import Path

import aiohttp
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gridcore.identity import Identity
from tests.support.headend import NOON

FORMATS = Path(__file__).parent / "formats"
STOPPED = NOON + timedelta(minutes=40)
TOKEN = "a-token-for-the-stored-folder"
PIN = 111115


def dump(database):
    with contextlib.closing(sqlite3.connect(database)) as db:
        marks = [
            f"PRAGMA {name} = {db.execute(f'PRAGMA {name}').fetchone()[0]};"
            for name in ("application_id", "user_version")
        ]
        return "\n".join([*marks, *db.iterdump(), ""])


def load(script, database):
    with contextlib.closing(sqlite3.connect(database)) as db:
        db.executescript(script.read_text())


def key_of(name):
    """Worked out from the name, so that a client can come back though no key is kept."""
    return ec.derive_private_key(
        int.from_bytes(hashlib.sha256(name.encode()).digest()[:31]), ec.SECP256R1()
    )


def identity_of(name, certificate, head_end, out):
    """The same client at whichever root and ports the head-end now has."""
    out.mkdir(parents=True, exist_ok=True)
    is_ven = name.startswith("ven")
    details = {"ven_id": name} if is_ven else {"pin": PIN}
    details["url"] = head_end.folder.entry_point("openadr" if is_ven else "sep2")
    (out / "identity.json").write_text(json.dumps({"name": name, **details}))
    (out / "cert.pem").write_bytes(certificate)
    (out / "ca.pem").write_bytes(head_end.folder.authority.roots())
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (out / "key.pem").write_bytes(key_of(name).private_bytes(*form, serialization.NoEncryption()))
    return Identity.load(out)


@contextlib.asynccontextmanager
async def api_of(head_end):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    async with aiohttp.ClientSession(head_end.console_url, headers=headers) as session:

        async def call(path, body=None, method=None):
            method = method or ("GET" if body is None else "POST")
            async with session.request(method, "/api/v1" + path, json=body) as answer:
                assert answer.ok, await answer.text()
                return await answer.json() if answer.status != 204 else None

        yield call


def pki_files(folder):
    pki = folder / "pki"
    return sorted(str(path.relative_to(pki)) for path in pki.rglob("*") if path.is_file())


def lost(read, stored, path=""):
    """What was stored and is not read. Fields may have been added since."""
    if isinstance(stored, dict) and isinstance(read, dict) and set(stored) <= set(read):
        return [one for key in stored for one in lost(read[key], stored[key], f"{path}/{key}")]
    if isinstance(stored, list) and isinstance(read, list) and len(read) == len(stored):
        return lost(dict(enumerate(read)), dict(enumerate(stored)), path)
    return [] if read == stored else [f"{path}: {stored} is now {read}"]
