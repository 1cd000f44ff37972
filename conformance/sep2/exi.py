"""EXI to XML and back, so that cases read and write both encodings alike.

This is Tieline's own EXI codec, whose streams the tests hold byte-equal with EXIficient's.
"""

from lxml import etree

from conformance.exchange import Message, Problem
from gridcore.binding import MessageError, parse
from ieee2030_5 import exi

EXI = "application/sep-exi"
LEVELS = {"2018": "S1", "2023": "S2"}


def media_type(edition: str) -> str:
    return f"{EXI}; level=-{LEVELS[edition]}"


def to_exi(xml: bytes) -> bytes:
    """A valid document of the runner's own, in the grammar of the edition that it follows."""
    root = parse(xml)
    declared = {k: v for one in root.iter(etree.Element) for k, v in one.nsmap.items() if k}
    etree.cleanup_namespaces(root, top_nsmap=declared)  # the encoder reads them on the root
    edition = "2018" if root.get("schemaVer", "2.1") == "2.1" else "2023"
    return exi.encode(etree.tostring(root, encoding="unicode").encode(), edition)


def decode(message: Message) -> str | None:
    """If the body is EXI, give the message its XML, and return the edition of its grammar.

    A stream that cannot be read becomes the message's problem.
    """
    media = (message.header("Content-Type") or "").lower()
    if not (message.body and media.startswith(EXI)):
        return None
    try:
        xml, edition = exi.decode(message.body, "2023" if "s2" in media else "2018")
    except MessageError as error:
        message.problems = [Problem(None, f"the EXI cannot be read: {error}")]
        return None
    message.stands_for(xml)
    return edition
