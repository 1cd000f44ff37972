"""Events from the operator's files."""

import re
from pathlib import Path

import msgspec

from gridcore.binding import MessageError
from gridcore.text import FileError, read_text
from openadr import codec
from openadr import model as m
from openadr.errors import ApplicationError
from openadr.events import Event
from openadr.wire.events import read_event

__all__ = ["read_events"]


def read_events(path: Path, encoding: str | None = None) -> list[Event]:
    """An oadrDistributeEvent as XML, or one Event or a list of them as JSON."""
    try:
        head = path.read_bytes()[:200] if path.is_file() else b""
        declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", head)
        legacy = declared and not declared[1].lower().startswith(b"utf")
        text = read_text(path, declared[1].decode() if declared and legacy else encoding).lstrip()
        if text.startswith("<"):
            document = re.sub(r"^<\?xml[^>]*>", "", text).encode()  # it is UTF-8 by now
            listed = codec.read(document, expect=m.OadrDistributeEvent).model
            events = [read_event(event) for event in listed.oadr_event]
        elif not text:
            events = []
        else:
            found = msgspec.json.decode(text, type=Event | list[Event], strict=False)
            events = found if isinstance(found, list) else [found]
    except (MessageError, ApplicationError, msgspec.DecodeError) as error:
        raise FileError(path, str(error)) from error
    if not events:
        raise FileError(path, "it holds no event")
    return events
