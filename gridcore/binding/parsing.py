"""The one place where untrusted XML is parsed."""

import re
from functools import cache

from lxml import etree

from gridcore.binding.errors import MessageError

MAX_DEPTH = 40  # the deepest real message, Green Button data in a report, needs under 20

# Never add collect_ids=False: with it, libxml2 loads an external DTD in spite of load_dtd.
_PARSER = etree.XMLParser(resolve_entities=False, load_dtd=False, no_network=True)
# A UTF-8 document whose root comes first. It has no DOCTYPE, and its bytes can be searched.
is_plain_utf8 = re.compile(
    rb"(?:<\?xml version=.1\.0.(?: encoding=.(?i:utf-8).)?(?: standalone=.\w+.)? ?\?>)?"
    rb"\s*<[A-Za-z][^\0]"
).match


@cache
def _deeper_than(depth: int) -> etree.XPath:
    return etree.XPath("/*" * (depth + 1), regexp=False)


def parse(data: bytes, *, max_depth: int = MAX_DEPTH) -> etree._Element:
    """The root element of a document. No DTD, entity or network address is ever followed."""
    try:
        root = etree.fromstring(data, _PARSER)
    except etree.XMLSyntaxError as error:
        if not data.strip():
            raise MessageError("the message is empty") from None
        reason = " ".join(str(error.msg).split()).replace(f", line {error.lineno},", ",")[:300]
        raise MessageError(f"not well-formed XML: {reason}", line=error.lineno) from None
    plain = is_plain_utf8(data)
    if not plain and root.getroottree().docinfo.internalDTD is not None:
        raise MessageError("a DOCTYPE is not allowed; remove it")
    if plain and len(data) < 2000 and data.count(b"<") <= max_depth:
        return root
    if too_deep := _deeper_than(min(max_depth, 200))(root):
        raise MessageError.at(too_deep[0], f"elements are nested more than {max_depth} deep")
    return root
