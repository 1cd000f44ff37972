"""Software Download: files for devices, and how far each device has come with one."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ieee2030_5 import model as m
from ieee2030_5.server import download, values
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.sets.programs import assigned_list
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import keep

HOSTED = "content"  # the fileURI of a file whose content is stored here

_ORDER = "mf_id+ mf_model+ mf_ver- href+"


def _is_for_caller(view: View, file: m.File) -> bool:
    return not (file.lfdi and view.caller) or any(d.lfdi == file.lfdi for d in view.devices)


def _files(view: View, path: ResolvedPath) -> list[m.File]:
    found = view.stored_in("/file", path.parent.token if path.parent else None)
    return [file for file in found if _is_for_caller(view, file)]


def _file(view: View, path: ResolvedPath) -> m.File | None:
    file: m.File | None = view.stored(path)
    return file if file and _is_for_caller(view, file) else None


def _version(text: str) -> list[tuple[int, str]]:
    """A key by which 1.10 comes after 1.9."""
    parts = (part.lstrip("0") for part in re.findall(r"[0-9]+|[^0-9]+", text))
    return [(len(part) if part.isdigit() else 0, part) for part in parts]


def _matches(file: m.File, query: Mapping[str, str]) -> bool:
    """A file that names no hardware, serial number or LFDI suits any."""
    texts = {"mfModel": file.mf_model, "mfHwVer": file.mf_hw_ver, "mfSerNum": file.mf_ser_num}
    numbers = {
        "mfID": str(file.mf_id),
        "type": file.type.hex(),
        "lFDI": file.lfdi and file.lfdi.hex(),
    }
    return (
        all(own is None or query.get(name, own) == own for name, own in texts.items())
        and all(
            not own or query.get(name, own).lower().lstrip("0") == own.lstrip("0")
            for name, own in numbers.items()
        )
        and ("mfVer" not in query or _version(file.mf_ver) > _version(query["mfVer"]))
    )


def _locate(view: View, path: ResolvedPath, file: m.File) -> None:
    if file.file_uri == HOSTED:
        file.file_uri = f"{view.context.url}{path.href}/{HOSTED}"


def _release(file: m.File) -> str:
    target = file.mf_id, file.mf_model, file.mf_hw_ver, file.mf_ser_num, file.lfdi
    return values.token(*target, file.mf_ver, values.bits(file.type))


RESOURCES = (
    Resource("FileList", "/file", load=_files, order=_ORDER, keeps=_matches),
    assigned_list("File", "file", _ORDER, load=_files, keeps=_matches),
    Resource("File", "/file/*", load=_file, finish=_locate, identity=_release, published=True),
    Resource(download.CONTENT, f"/file/*/{HOSTED}"),
    Resource("FileStatus", "/edev/*/fs", put=keep),
)
