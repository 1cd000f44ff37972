"""A message body as a person can read it, whatever it travelled as."""

import contextlib
import zlib

from lxml import etree

from gridcore.errors import TielineError

_MOST_BYTES = 256 * 1024


def readable(body: bytes) -> str:
    """Indented XML where the body is XML or EXI, perhaps compressed; otherwise its text."""
    from gridcore.binding import parse
    from ieee2030_5 import codec

    with contextlib.suppress(zlib.error):
        body = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, _MOST_BYTES) or body
    with contextlib.suppress(TielineError):
        if body[:1] == b"\xa0":
            message = codec.read(body, encoding="exi")
            body = codec.write(message.model, message.edition, message.profile)
        root = parse(body)
        etree.indent(root)
        return etree.tostring(root, encoding="unicode")
    return body.decode(errors="replace")
