"""OpenADR 2.0b messages: XML to models, and back. What the schema refuses is refused."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, Generic, TypeVar, overload

from lxml import etree

from gridcore import binding
from gridcore.binding import MAX_DEPTH, MessageError, MessageWarning, Model, to_json
from gridcore.binding.errors import local_name, namespace_of, shown
from gridcore.binding.reader import Reader
from gridcore.binding.schema import Schema, load_facts
from gridcore.binding.writer import Writer
from openadr import model as m

__all__ = ["Message", "MessageError", "from_json", "read", "to_json", "write"]

NAMESPACE = "http://openadr.org/oadr-2.0b/2012/07"
NAMESPACE_2_0A = "http://openadr.org/oadr-2.0a/2012/07"
M = TypeVar("M", bound=Model, covariant=True)


@dataclass(slots=True)
class Message(Generic[M]):
    """A payload such as OadrPoll, and what was learnt in reading it."""

    model: M
    warnings: list[MessageWarning]  # valid, yet doubtful, such as a time without a zone
    name: str  # as on the wire: "oadrPoll"
    enveloped: bool
    signed: bool  # a signature is present; reading does not verify it


@dataclass(frozen=True, slots=True)
class _Binding:
    reader: Reader
    writer: Writer
    payloads: dict[type, tuple[str, str]]  # class: (field of OadrSignedObject, element name)
    choices: Callable[[Model], tuple[Any, ...]]  # all those fields at once


@cache
def schema() -> Schema:
    return Schema("OpenADR 2.0b", load_facts(m, "2.0b"), m)


@cache
def _binding() -> _Binding:
    payloads: dict[type, tuple[str, str]] = {}
    for member in schema().complex("oadr:oadrSignedObject*").members:
        cls = schema().complex(member.elements[0].type).cls
        assert cls and member.field
        payloads[cls] = member.field, member.label
    choices = attrgetter(*(field for field, _ in payloads.values()))
    return _Binding(Reader(schema(), sole_id="oadr:Id"), Writer(schema()), payloads, choices)


@overload
def read(data: bytes | etree._Element, *, expect: type[M], max_depth: int = ...) -> Message[M]: ...
@overload
def read(data: bytes | etree._Element, *, max_depth: int = ...) -> Message[Model]: ...
def read(
    data: bytes | etree._Element, *, expect: type[Model] = Model, max_depth: int = MAX_DEPTH
) -> Message[Model]:
    """Read the payload in `data`, in its envelope or bare, or raise MessageError.

    `expect` is the class that it must have, and `max_depth` how deep its elements may nest. An
    element, from `gridcore.binding.parse`, is left unchanged.
    """
    root = data if isinstance(data, etree._Element) else binding.parse(data, max_depth=max_depth)
    namespace = namespace_of(root.tag)
    if namespace == NAMESPACE_2_0A:
        raise MessageError.at(root, "this is an OpenADR 2.0a message; only 2.0b is read here")
    if namespace != NAMESPACE:
        raise MessageError.at(root, f"the namespace is {shown(namespace)}, but must be {NAMESPACE}")
    bound = _binding()
    payloads = bound.payloads
    model, warnings = bound.reader.read(root, strict=True)
    enveloped = isinstance(model, m.OadrPayload)
    signed = enveloped and model.signature is not None
    if enveloped:
        model = next(filter(None, bound.choices(model.oadr_signed_object)))
    if type(model) not in payloads:
        raise MessageError.at(root, f"{local_name(root.tag)} is only a part of a message")
    name = payloads[type(model)][1]
    if not isinstance(model, expect):
        raise MessageError.at(root, f"{expect.__name__} is expected here, not {name}")
    return Message(model, warnings, name, enveloped, signed)


def write(model: Model, *, signed_object_id: str | None = None) -> bytes:
    """The payload `model` in its envelope. Raises MessageError if it is not valid.

    `signed_object_id` is the Id by which a signature refers to it. An unset schemaVersion is 2.0b.
    """
    if type(model) not in _binding().payloads:
        raise MessageError(f"{type(model).__name__} is not an OpenADR payload")
    payload: Any = model
    if payload.schema_version is None:
        payload = replace(payload, schema_version="2.0b")
    inner = m.OadrSignedObject(id=signed_object_id)
    setattr(inner, _binding().payloads[type(model)][0], payload)
    document = _binding().writer.document(m.OadrPayload(oadr_signed_object=inner))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + document


def from_json(data: Any, expect: type[Model] = Model) -> Model:
    """The model that `data` from `to_json` describes. `write` checks its bounds.

    `expect` is its class, or a base of it. Raises MessageError if the data does not fit.
    """
    model: Model = binding.from_json(data, m, expect)
    return model
