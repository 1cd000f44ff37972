"""The root of every error that Tieline shows to a person."""

import importlib
from types import ModuleType

from gridcore.distribution import is_device_only

__all__ = ["TielineError"]


class TielineError(Exception):
    """A refusal whose message names the cause and the remedy, and needs no traceback."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that an optional extra provides, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        project = "./device" if extra == "xmpp" and is_device_only() else "."
        raise TielineError(
            f"{error.name} is not installed. "
            f"In Tieline's folder, run: pip install '{project}[{extra}]'"
        ) from error
