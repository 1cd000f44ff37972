"""Printing or saving an export while it is made."""

import sys
from collections.abc import AsyncIterator
from pathlib import Path

import click

from tieline.cli import output


async def emit(pieces: AsyncIterator[bytes], out: Path | None) -> None:
    from tieline.services.telemetry import save

    if out:
        await save(out, _with_progress(pieces, out))
        return
    async for piece in pieces:
        sys.stdout.write(piece.decode())
    sys.stdout.flush()


async def _with_progress(pieces: AsyncIterator[bytes], out: Path) -> AsyncIterator[bytes]:
    written, is_shown = 0, sys.stderr.isatty()
    async for piece in pieces:
        written += len(piece)
        if is_shown and piece:
            click.echo(f"\r{output.printable(out)}: {written / 1e6:,.1f} MB", err=True, nl=False)
        yield piece
    if is_shown:
        click.echo(err=True)
