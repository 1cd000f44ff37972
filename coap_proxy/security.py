"""OSCORE security contexts (RFC 8613), kept in folders so that no sequence number repeats."""

import json
import os
import secrets
from pathlib import Path

from aiocoap.oscore import FilesystemSecurityContext

from coap_proxy.errors import SettingsError


def create_oscore_pair(client: Path, server: Path) -> None:
    """Make the folders `client` and `server` with matching keys, one for each end.

    Raises CoapError if either exists.
    """
    for folder in (client, server):
        if folder.exists():
            raise SettingsError(f"{folder} exists; OSCORE keys need a new folder")
    keys = {"secret_hex": secrets.token_hex(16), "salt_hex": secrets.token_hex(8)}
    for folder, sender, recipient in ((client, "01", "02"), (server, "02", "01")):
        folder.mkdir(mode=0o700, parents=True)
        with open(os.open(folder / "secret.json", os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
            json.dump(keys | {"sender-id_hex": sender, "recipient-id_hex": recipient}, file)


def open_context(folder: str | Path) -> FilesystemSecurityContext:
    if not any((Path(folder) / name).is_file() for name in ("secret.json", "settings.json")):
        raise SettingsError(f"oscore: {folder} has no secret.json; name a folder of OSCORE keys")
    context = FilesystemSecurityContext.__new__(FilesystemSecurityContext)
    try:
        context.__init__(str(folder))
    except TimeoutError:
        raise SettingsError(f"oscore: {folder} is in use; share one connection to it") from None
    except (OSError, ValueError, TypeError, AttributeError) as error:
        # Left locked, a half-loaded context would try to save itself when collected.
        if lock := getattr(context, "lockfile", None):
            lock.release()
        context.lockfile = None
        raise SettingsError(f"oscore: cannot load the keys in {folder}: {error}") from None
    return context


def close_context(context: FilesystemSecurityContext | None) -> None:
    """Save the sequence numbers and unlock the folder, which aiocoap leaves to the collector."""
    if context is not None and context.lockfile is not None:
        context._destroy()
