"""Resources from the operator's files."""

from collections.abc import Callable
from pathlib import Path

from gridcore.binding import MessageError, Model
from gridcore.text import FileError, parse_json, read_xml_or_json
from ieee2030_5 import codec


def read_resources(path: Path, encoding: str | None, warn: Callable[[str], None]) -> list[Model]:
    """One resource as XML, or one or a list of them as JSON."""
    text = read_xml_or_json(path, encoding)
    try:
        if text.startswith("<"):
            message = codec.read(text.encode())
            for warning in message.warnings:
                warn(f"{path}: warning: {warning}")
            return [message.model]
        data = parse_json(path, text)
        return [codec.from_json(one) for one in (data if isinstance(data, list) else [data])]
    except MessageError as error:
        raise FileError(path, str(error)) from error
