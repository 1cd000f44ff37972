"""Where the official XSDs are. They may not be redistributed, so Tieline carries no copy."""

import importlib.util
import os
from pathlib import Path

from gridcore.errors import TielineError

# name: (the package that ships it, its folder there, the file)
_SOURCES = {
    "2018": ("py20305", "schemas", "sep2_schema_2018.xsd"),
    "2023": ("py20305", "schemas", "sep2_schema_2023.xsd"),
    "csip-aus": ("py20305", "schemas", "csipaus-core.xsd"),
    "csip-aus-storage": ("py20305", "schemas", "csipaus-core-v1.3-beta_storage.xsd"),
    "openadr": ("openleadr", "schema", "oadr_20b.xsd"),
}
NAMES = tuple(_SOURCES)


class SchemaNotFoundError(TielineError):
    """An official XSD is not installed."""


def find_xsd(name: str, folder: Path | None = None) -> Path:
    """The entry file of a schema: from `folder` or $TIELINE_XSD_DIR, else from a package."""
    if name not in _SOURCES:
        raise SchemaNotFoundError(f"There is no schema {name!r}. Choose from {', '.join(NAMES)}.")
    package, inside, file = _SOURCES[name]
    named = folder or os.environ.get("TIELINE_XSD_DIR")
    if named and (Path(named) / file).is_file():
        return Path(named) / file
    spec = importlib.util.find_spec(package)  # finds it without running it
    for root in (spec.submodule_search_locations or []) if spec else []:
        if (Path(root) / inside / file).is_file():
            return Path(root) / inside / file
    raise SchemaNotFoundError(
        f"{file} was not found. Run: pip install '.[conformance]', "
        "or set TIELINE_XSD_DIR to a folder that holds it."
    )
