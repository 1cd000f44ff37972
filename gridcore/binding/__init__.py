"""The XML binding runtime that both protocols share: bytes to checked models, and back."""

from gridcore.binding.errors import MessageError, MessageWarning
from gridcore.binding.jsonform import from_json, to_json
from gridcore.binding.model import Model, RawXml, lazy_exports
from gridcore.binding.parsing import MAX_DEPTH, parse
from gridcore.binding.temporal import CalendarDuration

__all__ = ["CalendarDuration", "MessageError", "MessageWarning", "Model", "RawXml"]
