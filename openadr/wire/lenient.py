"""Mends the two faults of a message that leave its meaning in no doubt."""

import copy

from lxml import etree

from gridcore.binding.schema import ANY_TYPE, Complex, Schema
from openadr import codec


def mended(root: etree._Element) -> etree._Element:
    """A copy, with its elements in the schema's order and its attributes in their namespaces."""
    root, schema = copy.deepcopy(root), codec.schema()
    if declared := schema.elements.get(str(root.tag)):
        _mend(root, declared.type, schema)
    return root


def _mend(element: etree._Element, type_name: str, schema: Schema) -> None:
    if type_name == ANY_TYPE or not isinstance(kind := schema.type(type_name), Complex):
        return
    for attribute in kind.attributes:
        bare = attribute.tag.rpartition("}")[2]
        if bare in element.attrib and attribute.tag not in element.attrib:
            element.set(attribute.tag, element.attrib.pop(bare))
    children = list(element.iterchildren(etree.Element))
    places = [kind.places.get(str(child.tag)) for child in children]
    known = [(place, child) for place, child in zip(places, children, strict=True) if place]
    if kind.order is None and len(known) == len(children):
        # The sort is stable, so repeated elements, such as intervals, keep their order.
        element[:] = [child for _, child in sorted(known, key=lambda each: each[0][0])]
    for (_, declared), child in known:
        _mend(child, declared.type, schema)
