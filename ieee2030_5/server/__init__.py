"""The IEEE 2030.5 server: a table of resources (`sets`) and one engine that serves them."""

from ieee2030_5.server.operator import Published, Sep2Operator
from ieee2030_5.server.publishing import unpacked
from ieee2030_5.server.server import Sep2Server
from ieee2030_5.server.sets.response import RESPONSE_MEANINGS
from ieee2030_5.server.settings import Sep2Settings

__all__ = [
    "RESPONSE_MEANINGS",
    "Published",
    "Sep2Operator",
    "Sep2Server",
    "Sep2Settings",
    "unpacked",
]
