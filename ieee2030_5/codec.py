"""IEEE 2030.5 messages: XML or EXI to models, and back."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, Literal, TypeVar, overload

from lxml import etree

from gridcore import binding
from gridcore.binding import MAX_DEPTH, MessageError, MessageWarning, Model, to_json
from gridcore.binding.errors import local_name, namespace_of, path_of, shown
from ieee2030_5 import exi
from ieee2030_5 import model as m
from ieee2030_5.dialects import EDITIONS, NAMESPACE, PROFILES, dialect

__all__ = [
    "EDITIONS",
    "PROFILES",
    "Message",
    "MessageError",
    "from_json",
    "read",
    "to_json",
    "write",
]

Encoding = Literal["xml", "exi"]
M = TypeVar("M", bound=Model, covariant=True)

_AUS_1_1 = "http://csipaus.org/ns"
_PROFILE_OF = {_AUS_1_1: "csip-aus"} | {uri: name for name, uri in PROFILES.items()}
_AUS_TAGS = tuple(f"{{{uri}}}*" for uri in _PROFILE_OF)


@dataclass(slots=True)
class Message(Generic[M]):
    """A model, and what was learnt in reading it."""

    model: M
    warnings: list[MessageWarning]
    edition: str  # "2018" or "2023"
    profile: str | None  # the CSIP-AUS version whose elements it used, if any


@overload
def read(
    data: bytes,
    *,
    expect: type[M],
    strict: bool = ...,
    edition: int | str | None = ...,
    profile: str | None = ...,
    encoding: Encoding = ...,
    max_depth: int = ...,
    max_size: int = ...,
) -> Message[M]: ...
@overload
def read(
    data: bytes,
    *,
    strict: bool = ...,
    edition: int | str | None = ...,
    profile: str | None = ...,
    encoding: Encoding = ...,
    max_depth: int = ...,
    max_size: int = ...,
) -> Message[Model]: ...
def read(
    data: bytes,
    *,
    expect: type[Model] = Model,
    strict: bool = False,
    edition: int | str | None = None,
    profile: str | None = None,
    encoding: Encoding = "xml",
    max_depth: int = MAX_DEPTH,
    max_size: int = exi.MAX_SIZE,
) -> Message[Model]:
    """Read a message, or raise MessageError.

    `expect` is the class (or a base of it) that the message must have. `strict` refuses what
    would be a warning. The edition and CSIP-AUS elements are recognised by themselves; `edition`
    is for a message that does not say (when `strict`, for every message), and `profile` also
    demands what that profile requires. `max_size` bounds the XML that EXI may stand for.

    `data` is in the given `encoding`, and may nest `max_depth` elements. Returns the model with its
    warnings, edition and profile.
    """
    if encoding == "xml":
        return _read_root(
            binding.parse(data, max_depth=max_depth), expect, strict, edition, profile
        )
    xml, edition = exi.decode(data, str(edition or "2018"), max_depth=max_depth, max_size=max_size)
    try:
        root = binding.parse(xml, max_depth=max_depth)
        message = _read_root(root, expect, strict, edition, profile)
    except MessageError as error:
        error.line = None  # EXI has no lines
        raise
    message.warnings[:] = [replace(notice, line=None) for notice in message.warnings]
    return message


@dataclass(frozen=True, slots=True)
class FlawedItem:
    """An item of a list that was left out, with what could still be read of it."""

    problem: str
    name: str  # of its element, such as "DERControl"
    key: bytes | None  # its mRID, or an EndDevice's lFDI
    reply_to: str | None
    response_required: bytes | None


def read_by_item(
    data: bytes, *, expect: type[M], edition: int | str | None = None, encoding: Encoding = "xml"
) -> tuple[Message[M], tuple[FlawedItem, ...]]:
    """As `read`, but a flaw in an item of a list spoils only that item.

    Likewise a Notification comes without its resource if the flaw is in there.
    """
    try:
        return read(data, expect=expect, edition=edition, encoding=encoding), ()
    except MessageError as error:
        if encoding == "exi":
            data, edition = exi.decode(data, str(edition or "2018"), max_depth=MAX_DEPTH)
        root, whole = binding.parse(data, max_depth=MAX_DEPTH), error
    if local_name(root.tag) == "Notification":
        items = root.findall(f"{{{NAMESPACE}}}Resource")
    elif local_name(root.tag).endswith("List"):
        items = list(root.iterchildren(etree.Element))
    else:
        raise whole
    for item in items:
        root.remove(item)
    message: Any = _read_root(root, expect, False, edition, None)
    if isinstance(message.model, m.Notification):
        return message, ()
    flawed = []
    for item in items:
        root.append(item)
        try:
            _merge(message, _read_root(root, expect, False, edition, None))
        except MessageError as error:
            flawed.append(_flawed(item, error))
        root.remove(item)
    return message, tuple(flawed)


def _merge(message: Message[Any], more: Message[Any]) -> None:
    for part in fields(more.model):
        if isinstance(items := getattr(more.model, part.name), list):
            getattr(message.model, part.name).extend(items)
    message.warnings += [one for one in more.warnings if one not in message.warnings[:100]]
    message.profile = message.profile or more.profile


def _flawed(item: etree._Element, error: MessageError) -> FlawedItem:
    def octets(text: str | None, most: int) -> bytes | None:
        with suppress(ValueError):
            if 0 < len(found := bytes.fromhex(text or "")) <= most:
                return found
        return None

    key = octets(item.findtext("{*}mRID"), 16) or octets(item.findtext("{*}lFDI"), 20)
    asked = octets(item.get("responseRequired"), 1)
    return FlawedItem(str(error), local_name(item.tag), key, item.get("replyTo"), asked)


def _read_root(
    root: etree._Element,
    expect: type[Model],
    strict: bool,
    edition: int | str | None,
    profile: str | None,
) -> Message[Model]:
    seen, warnings = _extension(root, strict)
    if seen is None and namespace_of(root.tag) != NAMESPACE:
        found = shown(namespace_of(root.tag))
        raise MessageError.at(root, f"the namespace is {found}, but must be {NAMESPACE}")
    model, notices, edition = _read_edition(root, strict, edition, seen or profile)
    if not isinstance(model, expect):
        needed = "a resource" if expect is Model else expect.__name__
        raise MessageError.at(root, f"{needed} is expected here")
    return Message(model, warnings + notices, edition, seen)


def _extension(root: etree._Element, strict: bool) -> tuple[str | None, list[MessageWarning]]:
    """The CSIP-AUS version in use. Elements of other versions are moved into its namespace."""
    nodes = list(root.iter(*_AUS_TAGS))
    if not nodes:
        return None, []
    spaces = [namespace_of(node.tag) for node in nodes]
    profile = max((_PROFILE_OF[space] for space in spaces), key=list(PROFILES).index)
    warnings: list[MessageWarning] = []
    for node, space in zip(nodes, spaces, strict=True):
        if space != PROFILES[profile]:
            cause = f"the namespace {space} should be {PROFILES[profile]}"
            if strict:
                raise MessageError.at(node, cause)
            if not warnings:
                warnings.append(
                    MessageWarning(f"{cause}; read as that", path_of(node), node.sourceline)
                )
            node.tag = str(node.tag).replace(space, PROFILES[profile])
    return profile, warnings


def _read_edition(
    root: etree._Element, strict: bool, edition: int | str | None, profile: str | None
) -> tuple[Any, list[MessageWarning], str]:
    binding_edition = strict and edition is not None
    if root.get("schemaVer") is not None and not binding_edition:
        edition = "2023"
    first = dialect(edition or "2018", profile)
    try:
        model, notices = first.reader.read(root, strict)
    except MessageError:
        if binding_edition or first.edition == "2023" or not _uses_2023(root):
            raise
        return *dialect("2023", profile).reader.read(root, strict), "2023"
    # Ignoring `disabled` would switch on a mode that was sent as switched off.
    if notices and first.edition == "2018" and root.find(".//*[@disabled]") is not None:
        return *dialect("2023", profile).reader.read(root, strict), "2023"
    return model, notices, "2018" if root.get("schemaVer") == "2.1" else first.edition


def _uses_2023(root: etree._Element) -> bool:
    """Whether a message without schemaVer has an element or attribute that 2018 lacks."""
    old, new = (dialect(edition, None).schema.vocabulary for edition in EDITIONS)
    added = new - old
    return any(not added.isdisjoint((node.tag, *node.keys())) for node in root.iter(etree.Element))


def write(
    model: Model,
    edition: int | str = "2018",
    profile: str | None = None,
    *,
    encoding: Encoding = "xml",
) -> bytes:
    """`model` as a valid message in the given `encoding`. Raises MessageError if it is not valid.

    `edition` is "2018" or "2023", and `profile` adds an extension such as "csip-aus". Fields of
    other editions and profiles are left out.
    """
    target = dialect(edition, profile)
    if target.profile and isinstance(model, m.ConnectionPoint):
        data = dialect("2018", profile).writer.document(model)  # its schema has no schemaVer
    else:
        data = target.writer.document(model, ' schemaVer="2.2"' * (target.edition == "2023"))
    return exi.encode(data, target.edition) if encoding == "exi" else data


def from_json(data: Any, expect: type[Model] = Model) -> Model:
    """The model that `data` from `to_json` describes. `write` checks its bounds.

    `expect` is its class, or a base of it. Raises MessageError if the data does not fit.
    """
    model: Model = binding.from_json(data, m, expect)
    return model
