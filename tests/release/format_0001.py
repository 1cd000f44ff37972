"""Today's rows in the shape of format 0001, so that every migrated value can be compared."""

import json
import zlib
from types import SimpleNamespace

import msgspec

from ieee2030_5.server import issued, reading_sets

QUALITIES = ("good", "estimated", "questionable", "forecast")


def with_its_set_parsed(document):
    if document["type"] != "MirrorReadingSet":
        return document
    return document | {"body": json.loads(document["body"]) | {"href": None}}


def _sets(now):
    meters = [row["href"] for row in now["sep2_documents"] if row["type"] == "MeterReading"]
    parents = {reading_sets._list_id(f"{href}/rs"): f"{href}/rs" for href in meters}
    for row in now["sep2_reading_sets"]:
        parent = parents[row["list_id"]]
        model = reading_sets._decode(parent, SimpleNamespace(**row), with_readings=True)
        yield {
            "href": model.href,
            "parent": parent,
            "audience": f"d{row['device_id']}",
            "device_id": row["device_id"],
            "type": "MirrorReadingSet",
            "key": None,
            "until": float(row["until"]),
            "body": json.loads(msgspec.json.encode(model)) | {"href": None},
        }


def _records(now):
    decode = msgspec.msgpack.decode
    return {row["device_id"]: decode(row["body"], type=issued.Record) for row in now["sep2_issued"]}


def issued_events(now):
    """By device and stamp, the events of one delivery."""
    every = [(number, record.events) for number, record in _records(now).items()]
    for row in now["sep2_past_events"]:
        past = msgspec.msgpack.decode(zlib.decompress(row["body"]), type=list[issued.Issued])
        every.append((row["device_id"], past))
    found = {}
    for number, events in every:
        for event in events:
            found.setdefault((number, event.stamp), []).append(event)
    return found


def _defaults(now):
    stored = (json.loads(row["body"]) for row in now["instructions"] if row["kind"] == "default")
    return {
        "defaults": [{"audience": one["to"], **one["limits"]} for one in stored],
        "sep2_default_limits": [
            {
                "device_id": number,
                "export_watts": record.default.get("exp"),
                "import_watts": record.default.get("imp"),
                "export_percent": record.default.get("max"),
                "version": record.default_version,
                "updated": float(record.default_updated),
            }
            for number, record in _records(now).items()
            if record.default_updated
        ],
    }


def as_format_0001(now):
    series = {row["id"]: row for row in now["series"]}
    rolled_up = {row["device_id"]: row["rolled_up_until"] for row in series.values()}
    return _defaults(now) | {
        "readings": [
            series[row["series_id"]] | row | {"quality": QUALITIES[row["quality"]]}
            for row in (*now["samples"], *now["rollups"])
        ],
        "latest_demand": [
            row | {"until": row["latest_end"], "value": row["latest_value"]}
            for row in series.values()
            if row["latest_end"] is not None
        ],
        "rolled_up": [{"device_id": k, "until": v} for k, v in rolled_up.items() if v is not None],
        "sep2_documents": [*now["sep2_documents"], *_sets(now)],
    }
