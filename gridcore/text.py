"""Text files as people save them: any common encoding, and perhaps compressed."""

import codecs
import gzip
import json
import re
import unicodedata
import zlib
from pathlib import Path
from typing import Any

from gridcore.errors import TielineError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")
_LOOKALIKES = re.compile("[\u00a0\u200b\u202f“”‘’]")  # as word processors and web pages leave them
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class FileError(TielineError):
    """A user's file cannot be used. The message says where and why."""

    def __init__(self, path: Path | str, problem: str, line: int | None = None) -> None:
        super().__init__(f"{path}{'' if line is None else f', line {line}'}: {problem}")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text with \\n line ends. A legacy code page is never guessed."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(
            path, f"cannot read it: {getattr(error, 'strerror', 0) or error}"
        ) from error
    return decode(path, data, encoding)


def decode(path: Path | str, data: bytes, encoding: str | None) -> str:
    name, decoder = decoder_for(path, data, encoding)
    try:
        text = decoder.decode(data, final=True)
    except UnicodeDecodeError as error:
        raise undecodable(path, error, name, 1) from error
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def decoder_for(
    path: Path | str, head: bytes, encoding: str | None
) -> tuple[str, codecs.IncrementalDecoder]:
    """The encoding of the file that begins with `head`, and a decoder for it."""
    if head.startswith(_WORKBOOKS):
        raise FileError(path, "this is a workbook or an archive; save it as CSV UTF-8")
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(head)
    try:
        "a".encode(chosen)  # which refuses a codec that is not for text
        if not marked and codecs.lookup(chosen).name in ("utf-16", "utf-32"):
            chosen = f"{codecs.lookup(chosen).name}-le"  # their decoders insist on a mark
        return chosen, codecs.getincrementaldecoder(chosen)()
    except (LookupError, ValueError) as error:
        raise FileError(path, f"{chosen!r} is not a known encoding; try cp1252") from error


def undecodable(path: Path | str, error: UnicodeDecodeError, name: str, line: int) -> FileError:
    """`line` is that on which the bytes that were being decoded begin."""
    return FileError(
        path,
        f"byte 0x{error.object[error.start]:02X} is not {name}. Save the file as UTF-8, or name "
        "its code page where the command has --encoding (Western Windows is cp1252)",
        line + error.object.count(b"\n", 0, error.start),
    )


def read_xml_or_json(path: Path, encoding: str | None = None) -> str:
    """As `read_text`, without an XML declaration, which an editor may have made untrue."""
    try:
        text = read_text(path, encoding)
    except FileError:
        if not (declared := path.is_file() and _DECLARED_ENCODING.match(path.read_bytes())):
            raise
        text = read_text(path, declared[1].decode())
    return re.sub(r"^<\?xml\s[^>]*>", "<!---->", text.strip())  # the lines keep their numbers


def parse_json(path: Path, text: str) -> Any:
    if not text.strip():
        raise FileError(path, "it is empty")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise syntax_error(path, text, f"not valid JSON: {error.msg}", error.lineno) from error
    except (ValueError, RecursionError) as error:
        raise FileError(path, "not valid JSON: it is too deep, or a number too long") from error


def syntax_error(path: Path, text: str, problem: str, line: int | None) -> FileError:
    """It also names a character of that line which only looks like a space or a quote."""
    if line and (odd := _LOOKALIKES.search("".join(text.split("\n")[line - 1 : line]))):
        problem += f"; retype the {unicodedata.name(odd[0]).lower()} in column {odd.start() + 1}"
    return FileError(path, problem, line)


def _unmarked(data: bytes) -> str:
    head = data[:200]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[0::2].count(0) > len(head) / 4 else "utf-8"
