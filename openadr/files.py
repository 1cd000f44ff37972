"""Events from the operator's files."""

from pathlib import Path

import msgspec

from gridcore.binding import MessageError
from gridcore.text import FileError, parse_json, read_xml_or_json
from openadr import codec
from openadr import model as m
from openadr.errors import ApplicationError
from openadr.events import Event
from openadr.wire.events import read_event


def read_events(path: Path, encoding: str | None = None) -> list[Event]:
    """An oadrDistributeEvent as XML, or one Event or a list of them as JSON."""
    text = read_xml_or_json(path, encoding)
    try:
        if text.startswith("<"):
            listed = codec.read(text.encode(), expect=m.OadrDistributeEvent).model
            events = [read_event(event) for event in listed.oadr_event]
        else:
            found = msgspec.convert(parse_json(path, text), Event | list[Event], strict=False)
            events = found if isinstance(found, list) else [found]
    except (MessageError, ApplicationError, msgspec.ValidationError) as error:
        raise FileError(path, str(error)) from error
    if not events:
        raise FileError(path, "it holds no event")
    return events
