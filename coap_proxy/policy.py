"""The one decision on what may be reached, for both directions. It does no I/O."""

import re
from collections.abc import Iterable
from typing import TypeVar

from coap_proxy.errors import Forbidden
from coap_proxy.settings import HttpTargetSettings, TargetSettings
from coap_proxy.uri import WELL_KNOWN_CORE, Uri, parse_uri

Target = TypeVar("Target", TargetSettings, HttpTargetSettings)


def authorize(method: str, uri: Uri, targets: Iterable[Target]) -> Target:
    """The configured target that allows this request. Raises `Forbidden` if none does."""
    for target in targets:
        origin = parse_uri(target.uri)
        if (origin.scheme, origin.host, origin.port) == (uri.scheme, uri.host, uri.port):
            break
    else:
        raise Forbidden(f"{uri} is not a configured target; add it to the proxy's targets")
    # A server that decodes again would read these as a step out of the allowed folder.
    if any(re.search(r"^\.\.?(;|$)|[/\\\x00-\x1f]|%(2e|2f|5c)", s, re.I) for s in uri.path):
        raise Forbidden("a path may hold no dot segment, control character or encoded slash")
    if isinstance(target, TargetSettings) and uri.path[:2] == WELL_KNOWN_CORE:
        if method == "GET" and target.discovery and uri.path == WELL_KNOWN_CORE:
            return target
        raise Forbidden(f"discovery of {target.name} needs GET and the setting discovery = true")
    if method not in target.methods:
        raise Forbidden(f"{method} is not among the methods configured for {target.name}")
    if not any(_matches(pattern, "/" + "/".join(uri.path)) for pattern in target.paths):
        raise Forbidden(f"{uri} is not among the paths configured for {target.name}")
    return target


def _matches(pattern: str, path: str) -> bool:
    return path.startswith(pattern[:-1]) if pattern.endswith("/*") else path == pattern
