"""OpenADR 2.0a. Its four payloads are subsets of 2.0b's, in a namespace of their own."""

from lxml import etree

from gridcore import binding
from gridcore.binding import MessageError, Model
from openadr import codec
from openadr import model as m
from openadr.events import Event
from openadr.terms import Target

_EI = "{http://docs.oasis-open.org/ns/energyinterop/201110}"
_A, _B = f"{{{codec.NAMESPACE_2_0A}}}", f"{{{codec.NAMESPACE}}}"
_FROM_VENS = ("oadrRequestEvent", "oadrCreatedEvent", "oadrResponse")


def read(data: bytes, max_depth: int) -> Model:
    root = binding.parse(data, max_depth=max_depth)
    if root.tag not in [_A + name for name in _FROM_VENS]:
        raise MessageError.at(
            root, "this path takes a 2.0a VEN's payloads; 2.0b's go to …/Simple/2.0b/<service>"
        )
    if _EI + "schemaVersion" in root.attrib:
        raise MessageError.at(root, "2.0a has no schemaVersion")
    root.tag = str(root.tag).replace(_A, _B)
    return codec.read(root).model


def write(payload: Model) -> bytes:
    if isinstance(payload, m.OadrResponse):
        payload = m.OadrResponse(ei_response=payload.ei_response)
    declared = f'="{codec.NAMESPACE}"'.encode(), f'="{codec.NAMESPACE_2_0A}"'.encode()
    root = binding.parse(codec.write(payload).replace(*declared, 1))[0][0]
    del root.attrib[_EI + "schemaVersion"]
    etree.strip_elements(root, _EI + "modificationDateTime", _EI + "modificationReason")
    for name in root.iter(_EI + "signalName"):
        name.text = "simple"
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8")


def objection(event: Event) -> str | None:
    """Why a 2.0a VEN cannot be sent this event, if it cannot."""
    if [signal.name for signal in event.signals] != ["SIMPLE"]:
        return "OpenADR 2.0a carries only one SIMPLE signal; send it a level"
    target = event.target
    plain = Target(
        vens=target.vens, groups=target.groups, resources=target.resources, parties=target.parties
    )
    if event.baseline or event.signals[0].target or target != plain:
        return "OpenADR 2.0a has no baselines, and targets only VENs, groups, resources and parties"
    return None
