"""`pen` under [sep2], the one setting that the certificate authority needs."""

import os
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from gridcore.distribution import is_device_only
from gridcore.settings import load_settings


class _Sep2(Struct, frozen=True):
    pen: Annotated[int, Meta(ge=0, lt=2**32)] = 32473  # RFC 5612's number for examples


class _Settings(Struct, frozen=True):
    sep2: _Sep2 = _Sep2()


def enterprise_number(folder: Path) -> int:
    if is_device_only():  # the other settings are declared by servers that it does not have
        path = folder / "tieline.toml"
        return load_settings(path, _Settings, os.environ, missing_ok=True).sep2.pen
    from tieline.config import Config

    return Config.load(folder).settings.sep2.pen
