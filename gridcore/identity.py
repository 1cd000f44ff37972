"""Who a client is: the identifiers of its certificate, and the folder that holds it."""

import hashlib
import json
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from gridcore.errors import TielineError
from gridcore.files import PRIVATE, PUBLIC, create_folder, replace_file
from gridcore.pem import Credential, pem_of, read_certificate
from gridcore.text import FileError, parse_json, read_text

__all__ = ["Identity", "IdentityError", "fingerprint_of", "lfdi_of", "sfdi_of"]

_SUFFIXES = (".pem", ".crt", ".cer", ".der", ".key", ".p7b", ".p12", ".pfx")


class IdentityError(TielineError):
    """An identifier or an identity folder that cannot be used."""


def lfdi_of(der: bytes) -> bytes:
    """IEEE 2030.5's long identifier of the certificate `der`: the first 160 bits of its SHA-256."""
    return hashlib.sha256(der).digest()[:20]


def sfdi_of(lfdi: bytes) -> int:
    """The short identifier: the first 36 bits of `lfdi`, and a check digit."""
    return with_check_digit(int.from_bytes(lfdi[:5]) >> 4)


def fingerprint_of(der: bytes) -> str:
    """OpenADR's identifier of the certificate `der`: the last 10 bytes of its SHA-256, in hex."""
    return hashlib.sha256(der).digest()[-10:].hex(":").upper()


def with_check_digit(number: int) -> int:
    """Append the digit that makes the sum of all digits a multiple of 10."""
    return number * 10 + -sum(map(int, str(number))) % 10


def new_pin() -> int:
    """A random registration PIN. It has no leading zero, which some keypads drop."""
    return with_check_digit(10_000 + secrets.randbelow(90_000))


def parse_lfdi(text: str) -> bytes:
    """An LFDI in any case and grouping, or the whole SHA-256 that it starts."""
    return _parse_hex(text, "an LFDI", digits=40)[:20]


def parse_fingerprint(text: str) -> str:
    """An OpenADR fingerprint in any case and grouping, or the whole SHA-256 that it ends."""
    return _parse_hex(text, "an OpenADR fingerprint", digits=20)[-10:].hex(":").upper()


def parse_pin(text: str) -> int:
    """A PIN with its check digit. Leading zeros may be missing, as spreadsheets drop them."""
    # A spreadsheet may also group it, or write it with an exponent and all its digits.
    digits = re.sub(r"[\s-]|\.0$|[.,](?=\d{3}$)", "", text.strip())
    digits = re.sub(r"^(\d)[.,](\d{5})E\+0?5$", r"\1\2", digits)
    if not re.fullmatch(r"[0-9]{1,6}", digits):
        raise IdentityError(f"{text!r} is not a PIN. Give six digits, such as 111115.")
    pin = int(digits)
    if with_check_digit(pin // 10) != pin:
        remedy = (
            f"With a check digit added it is {with_check_digit(pin):06}."
            if len(digits) == 5
            else "Look for a typing error."
        )
        raise IdentityError(
            f"The PIN {digits} fails its check: its digits must add up to a multiple of 10. "
            + remedy
        )
    return pin


def _parse_hex(text: str, what: str, *, digits: int) -> bytes:
    value = text.rpartition("=")[2]  # openssl prints "sha256 Fingerprint=..."
    value = re.sub(r"[\s:'\"-]", "", value).lower().removeprefix("0x")
    if stray := re.search(r"[^0-9a-f]", value):
        raise IdentityError(f"{text!r} is not {what}: {stray[0]!r} is not a hex digit.")
    if len(value) not in (digits, 64):
        raise IdentityError(
            f"{text!r} is not {what}: it has {len(value)} hex digits. "
            f"Give {digits}, or the 64 of the certificate's SHA-256."
        )
    return bytes.fromhex(value)


@dataclass(frozen=True)
class Identity:
    """What a client needs to reach its server, read from an identity folder."""

    folder: Path
    cert: Path
    key: Path
    ca: Path
    name: str
    url: str | None
    lfdi: bytes
    sfdi: int
    pin: int | None = field(repr=False)
    fingerprint: str
    ven_id: str | None
    credential: Credential = field(repr=False)
    roots: bytes = field(repr=False)  # `ca` as PEM
    details: Mapping[str, Any] = field(repr=False, compare=False)  # all of identity.json

    @classmethod
    def load(
        cls, folder: Path | str, *, password: str | None = None, needs_roots: bool = True
    ) -> Self:
        """Read `cert.*`, `key.*`, `ca.*` and, if it is there, `identity.json` in `folder`.

        One PKCS#12 file of any name can stand for any of the three, and `password` opens encrypted
        files. Unless it `needs_roots`, as when the server is pinned, the folder may lack them, and
        `roots` is then empty. Raises IdentityError or CertificateError, which name the file.
        """
        folder = Path(folder)
        if not folder.is_dir():
            raise IdentityError(
                f"{folder} is not a folder. An identity is a folder with cert.pem, key.pem "
                "and ca.pem, as `tieline enroll` writes it."
            )
        cert = _find(folder, "cert", "the certificate")
        key = _find(folder, "key", "the private key")
        if (ca := _look_for(folder, "ca")) is None and needs_roots:
            raise IdentityError(
                f"{folder} has no ca.pem. Save the roots that the server's certificate comes from "
                "there under that name, or pin an IEEE 2030.5 server with --server-lfdi."
            )
        credential = Credential.load(cert, key, password=password)
        roots = read_certificate(ca, password=password) if ca else []
        if ca == cert:
            roots = [one for one in roots if one.subject == one.issuer]
        if needs_roots and not roots:
            raise IdentityError(f"{cert} holds no root. Save the server's as {folder / 'ca.pem'}.")
        details = _read_details(folder / "identity.json")
        text = {k: str(v).strip() for k, v in details.items() if v not in (None, "")}
        lfdi = lfdi_of(credential.der)
        return cls(
            folder=folder,
            cert=cert,
            key=key,
            ca=ca or folder / "ca.pem",
            name=text.get("name", folder.resolve().name),
            url=text.get("url"),
            lfdi=lfdi,
            sfdi=sfdi_of(lfdi),
            pin=parse_pin(text["pin"]) if "pin" in text else None,
            fingerprint=fingerprint_of(credential.der),
            ven_id=text.get("ven_id"),
            credential=credential,
            roots=pem_of(roots),
            details=details,
        )


def identity_files(
    credential: Credential, roots: bytes, details: Mapping[str, object]
) -> dict[str, tuple[bytes, int]]:
    """The content and mode of each file of an identity folder."""
    return {
        "key.pem": (credential.key_pem(), PRIVATE),
        "cert.pem": (credential.chain_pem, PUBLIC),
        "ca.pem": (roots, PUBLIC),
        "identity.json": (json.dumps(dict(details), indent=2).encode() + b"\n", PRIVATE),
    }


def write_identity(
    folder: Path,
    credential: Credential,
    roots: bytes,
    details: Mapping[str, object],
    *,
    replace: bool = False,
) -> None:
    """Write an identity folder. A new one appears whole or not at all.

    Other files in an existing folder stay, and so does an identity unless `replace` is set.
    """
    files = identity_files(credential, roots, details)
    if folder.exists() and not folder.is_dir():
        raise IdentityError(f"{folder} is a file. Name a folder for the identity.")
    if not folder.exists() and create_folder(folder, files):
        return
    if not replace and (taken := [name for name in files if (folder / name).exists()]):
        raise IdentityError(
            f"{folder} already holds {taken[0]}. Choose another folder, or move that one away."
        )
    for name, (content, mode) in files.items():
        replace_file(folder / name, content, mode)


def _look_for(folder: Path, stem: str) -> Path | None:
    files = {path.name.lower(): path for path in folder.iterdir()}
    for suffix in _SUFFIXES:
        if stem + suffix in files:
            return files[stem + suffix]
    bundles = [path for name, path in files.items() if name.endswith((".p12", ".pfx"))]
    return bundles[0] if len(bundles) == 1 else None


def _find(folder: Path, stem: str, what: str) -> Path:
    if found := _look_for(folder, stem):
        return found
    raise IdentityError(f"{folder} has no {stem}.pem. Save {what} there under that name.")


def _read_details(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        details = parse_json(path, read_text(path))
    except FileError as error:
        raise IdentityError(str(error)) from error
    if not isinstance(details, dict):
        raise IdentityError(f'{path} must hold one object, such as {{"name": "inverter-1"}}.')
    return details
