"""A VEN that speaks 2.0a, and pulls its events without registering."""

from conformance.openadr import payloads as p
from conformance.openadr.party import HOUR, PROFILE_A, over
from conformance.openadr.ven.context import Ven


@over((PROFILE_A,), "events", 64, 69, area="events")
async def events(t: Ven) -> None:
    """It answers every event before it asks again, whatever type its simple signal has."""
    level, price = (
        t.event(n * HOUR, signals=[("simple", kind, "")], current=0)
        for n, kind in ((1, "level"), (3, "price"))
    )
    t.from_now()
    t.mock.events = [level, price]
    t.cleanup.callback(t.mock.events.clear)
    first = await t.receive("oadrRequestEvent", 37)
    t.holds(first.namespace == p.OADR_A, "the request is not 2.0a", first, 506)
    second = await t.receive("oadrRequestEvent", 37)
    between = t.heard[t.heard.index(first) : t.heard.index(second)]
    answered = {
        name for doc in between for name in doc.texts("eventResponse/qualifiedEventID/eventID")
    }
    text = "it asked again before it had answered every event"
    t.holds(answered >= {level.id, price.id}, text, second, 64)
    entry = await t.awaited(lambda: t.entries().get(price.id), f"an answer to {price.id}", 69)
    t.entry_is(entry, "200", "simple with the type price", 69)
