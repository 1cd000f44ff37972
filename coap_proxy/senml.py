"""SenML packs (RFC 8428) in JSON and CBOR."""

import base64
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import cbor2

from coap_proxy.errors import SenmlError
from coap_proxy.mapping import SENML_CBOR, SENML_JSON

_LABEL_ORDER = ("bs", "bv", "bu", "bt", "bn", "bver", "n", "u", "v", "vs", "vb", "s", "t", "ut")
_CBOR_LABELS = MappingProxyType(dict(zip((*_LABEL_ORDER, "vd"), range(-6, 9), strict=True)))
_LABELS = MappingProxyType({number: label for label, number in _CBOR_LABELS.items()})
_FIRST_ABSOLUTE_TIME = 2**28
_VERSION = 10


@dataclass(frozen=True)
class Record:
    """A resolved record: base fields are applied, and `time` is in seconds since 1970."""

    name: str
    value: float | bool | str | bytes | None
    unit: str | None = None
    time: float | None = None
    sum: float | None = None


def decode_senml(payload: bytes, content_format: int | None, now: float) -> list[Record]:
    """Read a pack. Relative times count from `now`."""
    if content_format not in (SENML_JSON, SENML_CBOR):
        raise SenmlError("expected application/senml+json or application/senml+cbor")
    try:
        pack = json.loads(payload) if content_format == SENML_JSON else cbor2.loads(payload)
        if not isinstance(pack, list) or not all(isinstance(each, dict) for each in pack):
            raise ValueError("a pack is an array of records")
        base: dict[str, Any] = {}
        records = []
        for raw in pack:
            fields = {_LABELS.get(key, key): value for key, value in raw.items()}
            _check(fields)
            base |= {label: fields[label] for label in _LABEL_ORDER[:5] if label in fields}
            if fields.keys() & {"n", "v", "vs", "vb", "vd", "s"}:
                records.append(_resolve(base | fields, now))
    except (ValueError, OverflowError, RecursionError, cbor2.CBORError) as error:
        raise SenmlError(f"not valid SenML: {error}") from None
    return records


def _check(fields: dict[Any, Any]) -> None:
    for label, value in fields.items():
        if label in ("bs", "bv", "bt", "bver", "v", "s", "t"):
            valid = type(value) in (int, float) and math.isfinite(value)
        elif label in ("bn", "bu", "n", "u", "vs"):
            valid = isinstance(value, str)
        elif label in ("vb", "vd"):
            valid = isinstance(value, bool if label == "vb" else (str, bytes))
        elif isinstance(label, str) and label.endswith("_"):
            raise ValueError(f"the mandatory field {label!r} is not known")
        else:
            valid = True
        if not valid:
            raise ValueError(f"the field {label} has the wrong type or is not finite")
    if fields.get("bver", _VERSION) > _VERSION:
        raise ValueError(f"versions above {_VERSION} are not known")
    if len(fields.keys() & {"v", "vs", "vb", "vd"}) > 1:
        raise ValueError("a record has at most one value")


def _resolve(fields: dict[str, Any], now: float) -> Record:
    value = fields.get("vb", fields.get("vs", fields.get("vd")))
    if isinstance(fields.get("vd"), str):
        value = base64.urlsafe_b64decode(fields["vd"] + "==")
    if "v" in fields:
        value = float(fields["v"] + fields.get("bv", 0))
        if not math.isfinite(value):
            raise ValueError("a value is not finite")
    time = fields.get("bt", 0) + fields.get("t", 0)
    return Record(
        name=fields.get("bn", "") + fields.get("n", ""),
        value=value,
        unit=fields.get("u", fields.get("bu")),
        time=float(time if time >= _FIRST_ABSOLUTE_TIME else now + time),
        sum=float(fields["s"] + fields.get("bs", 0)) if "s" in fields else None,
    )


def encode_senml(records: Iterable[Record], content_format: int = SENML_JSON) -> bytes:
    """Write a pack. A record with neither value nor sum is left out, as SenML has no null."""
    pack = []
    for record in records:
        value = record.value
        if value is None and record.sum is None:
            continue
        label = {bool: "vb", str: "vs", bytes: "vd"}.get(type(value), "v")
        if isinstance(value, bytes) and content_format == SENML_JSON:
            value = base64.urlsafe_b64encode(value).rstrip(b"=").decode()
        fields = {"n": record.name, "u": record.unit, label: value, "s": record.sum}
        pack.append({k: v for k, v in (fields | {"t": record.time}).items() if v is not None})
    if content_format == SENML_CBOR:
        return cbor2.dumps([{_CBOR_LABELS[k]: v for k, v in each.items()} for each in pack])
    try:
        return json.dumps(pack, separators=(",", ":"), allow_nan=False).encode()
    except ValueError:
        raise SenmlError("SenML carries only finite numbers") from None
