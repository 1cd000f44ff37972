"""Verdicts of the official XSDs, by two validators that share no code with our reader."""

import threading
from pathlib import Path
from typing import Literal

from lxml import etree

from gridcore.binding import MessageError, parse
from gridcore.errors import import_extra
from schemas.locate import find_xsd


class Validator:
    """One official schema, loaded once.

    `name` and `folder` are as for `find_xsd`. The `engine` lxml is quick, and xmlschema is a second
    opinion. Raises SchemaNotFoundError if the XSD is not installed.
    """

    def __init__(
        self, name: str, folder: Path | None = None, engine: Literal["lxml", "xmlschema"] = "lxml"
    ) -> None:
        path = str(find_xsd(name, folder))
        self._lock = threading.Lock()  # lxml keeps one error log per schema
        self._schema = (
            etree.XMLSchema(file=path)
            if engine == "lxml"
            else import_extra("xmlschema", "conformance").XMLSchema(path, allow="local")
        )

    def problems(self, data: bytes) -> list[str]:
        """What is wrong with a document: nothing, if it is valid."""
        try:
            root = parse(data)
        except MessageError as error:
            return [str(error)]
        with self._lock:
            if isinstance(self._schema, etree.XMLSchema):
                self._schema.validate(root)
                return [f"line {entry.line}: {entry.message}" for entry in self._schema.error_log]
            return [f"line {e.sourceline}: {e.reason}" for e in self._schema.iter_errors(root)]
