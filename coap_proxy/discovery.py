"""The links in /.well-known/core (RFC 6690)."""

import re
from dataclasses import dataclass

from coap_proxy.errors import BadAnswer

_ATTRIBUTE = r';\s*([\w*.-]+)(?:=(?:"((?:[^"\\]|\\.)*)"|([^;,"\s]*)))?\s*'
_LINK = re.compile(rf"\s*(<([^>]*)>\s*((?:{_ATTRIBUTE})*+))(?:,|\Z)")


@dataclass(frozen=True)
class Link:
    """One resource that a server lists. `text` is the link as it was written."""

    path: str
    types: tuple[str, ...]
    formats: tuple[int, ...]
    observable: bool
    text: str


def parse_links(payload: bytes) -> list[Link]:
    text, position, links = payload.decode(errors="replace").strip(), 0, []
    while position < len(text):
        if not (match := _LINK.match(text, position)):
            raise BadAnswer(f"the resource list is not link-format at character {position}")
        values = {key: (a or b).split() for key, a, b in re.findall(_ATTRIBUTE, match[3])}
        formats = tuple(int(n) for n in values.get("ct", ()) if re.fullmatch("[0-9]{1,5}", n))
        links.append(
            Link(match[2], tuple(values.get("rt", ())), formats, "obs" in values, match[1])
        )
        position = match.end()
    return links
