"""The answer to a job, as an event for its VEN alone."""

from msgspec.structs import replace

from gridcore.store import Transaction
from gridcore.vocabulary import Device, Grant
from openadr.mapping.instructions import grant_event, grant_id
from openadr.vtn import events
from openadr.vtn.settings import VtnSettings


def send(tx: Transaction, settings: VtnSettings, device: Device, grant: Grant) -> str | None:
    """Or say why it cannot be sent."""
    event = grant_event(grant, device.ven_id or "", settings.market_contexts[0])
    if refusals := events.refusals(tx, event, [device]):
        return refusals[device.id]
    if earlier := events.stored(tx, event.id):
        event = replace(event, modification=earlier.modification + 1, modified=tx.now)
    events.save(tx, event, "grant")
    events.give(tx, event.id, [device])
    return None


def withdraw(tx: Transaction, device: Device, job: str) -> None:
    events.withdraw(tx, grant_id(device.ven_id or "", job), [device])
