"""Elements to models."""

from typing import Any

from lxml import etree

from gridcore.binding.careful import CarefulReader
from gridcore.binding.errors import MessageError, Notice
from gridcore.binding.schema import Schema


class Reader:
    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    def read(self, root: etree._Element, strict: bool) -> tuple[Any, list[Notice]]:
        """The model of a global element, and the warnings that it earned."""
        declared = self.schema.elements.get(str(root.tag))
        if declared is None:
            raise MessageError.at(root, f"{self.schema.name} has no such message")
        careful = CarefulReader(self.schema, strict)
        return careful.element(root, declared), careful.notices
