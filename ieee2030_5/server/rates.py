"""Faster rates for a device that is being commissioned. The operator's own stay as they are."""

from sqlalchemy import delete

from gridcore.control import audiences
from gridcore.store import Transaction
from gridcore.vocabulary import Device
from ieee2030_5.server import tables

RATES = "sep2:rates"  # a change key
HURRIED = "hurried"  # the subject of the row that marks such a device
HURRIED_SECONDS = {"poll": 5, "post": 60, "MirrorUsagePointList": 60}


def hurry(tx: Transaction, device: Device, on: bool) -> None:
    if device.protocol != "sep2":
        return
    mark = {"audience": audiences.own(device.id), "subject": HURRIED}
    if on:
        tx.upsert(tables.rates, {**mark, "seconds": 0})
    else:
        tx.execute(delete(tables.rates).filter_by(**mark))
    tx.touch(RATES)
