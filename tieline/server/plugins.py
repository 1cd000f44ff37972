"""Finding the handlers that the settings name."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path

from gridcore.errors import TielineError
from tieline.agents.fog.community import community_handler
from tieline.agents.fog.relay import Relay
from tieline.agents.fog.totals import totals_handler
from tieline.config import Config

ENTRY_POINT_GROUP = "tieline.handlers"


def configured_handlers(config: Config) -> Iterator[object]:
    """Our own handlers that the settings switch on, then the operator's."""
    settings = config.settings
    if settings.upstream:
        yield Relay(settings.upstream.group)
        yield totals_handler(settings.upstream)
    if settings.community:
        yield community_handler(settings.community)
    yield from settings.market.handlers(config.folder, has_upstream=bool(settings.upstream))
    for name in settings.server.handlers:
        yield _load_handler(name, config.folder)


def _load_handler(name: str, folder: Path) -> object:
    """`package.module`, `package.module:attribute`, a `.py` file, or an entry point's name."""
    where, _, attribute = name.partition(":")
    try:
        if installed := entry_points(group=ENTRY_POINT_GROUP, name=name):
            found = next(iter(installed)).load()
        else:
            found = (
                _from_file(folder / where)
                if where.endswith(".py")
                else importlib.import_module(where)
            )
            found = getattr(found, attribute) if attribute else found
        return found() if inspect.isclass(found) else found
    except TielineError:
        raise
    except Exception as error:
        raise TielineError(
            f"the handler {name!r}, named under [server] handlers, cannot be loaded: "
            f"{type(error).__name__}: {error}"
        ) from error


def _from_file(path: Path) -> object:
    spec = importlib.util.spec_from_file_location(f"handlers.{path.stem}", path)
    assert spec is not None and spec.loader is not None  # the name ends in .py
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
