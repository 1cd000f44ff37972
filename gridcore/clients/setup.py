"""From what a device maker gives to what a client is made of."""

import contextlib
import dataclasses
import difflib
import inspect
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from gridcore.errors import TielineError
from gridcore.identity import Identity

T = TypeVar("T")


def identity_of(given: Identity | Path | str) -> Identity:
    return given if isinstance(given, Identity) else Identity.load(given)


def server_url(identity: Identity, given: str | None, schemes: tuple[str, ...], like: str) -> str:
    if not (url := given or identity.url):
        raise TielineError(f"{identity.folder} names no server; give its URL, such as {like}")
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in schemes and parts.hostname and parts.port != 0:
            return url
    raise TielineError(f"{url!r} is not a server's URL, such as {like}")


def build(client: type[T], settings: type[Any], folder: Path | str, options: dict[str, Any]) -> T:
    """Each option is a keyword of the client's constructor, or a field of its settings."""
    fields = {field.name for field in dataclasses.fields(settings)}
    keywords = inspect.signature(client).parameters.keys() - {"identity", "settings"}
    for name in sorted(options.keys() - fields - keywords):
        known = sorted(fields | keywords)
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
        raise TypeError(f"{client.__name__} has no option {name!r}; {hint}")
    chosen = settings(**{name: options[name] for name in options.keys() & fields})
    make: Any = client
    made: T = make(folder, settings=chosen, **{k: options[k] for k in options.keys() - fields})
    return made
