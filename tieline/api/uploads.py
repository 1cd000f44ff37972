"""A request's body as a file, for the routes that load one."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from typing import IO

from gridcore.http.body import save_body
from gridcore.sheets.stream import TooLargeError
from tieline.api.routing import Call, HttpError


@contextlib.asynccontextmanager
async def uploaded(call: Call, most_bytes: int) -> AsyncIterator[IO[bytes]]:
    """A file that turns out too large as it is unpacked gets 413 too."""
    with tempfile.TemporaryFile(dir=call.services.folder.path) as file:
        await save_body(call.request, file, most_bytes, call.services.config.settings.limits)
        file.seek(0)
        try:
            yield file
        except TooLargeError as error:
            raise HttpError(413, str(error)) from error
