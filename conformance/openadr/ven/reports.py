"""What EiReport asks of a VEN alone."""

from conformance.openadr import payloads as p
from conformance.openadr.party import ALL, over
from conformance.openadr.producing import (
    CREATED,
    LONG,
    UPDATE,
    answering,
    ceases,
    offer_of,
    periodic,
    report_for,
    request_report,
)
from conformance.openadr.ven.context import Ven


@over(ALL, "reports-owed", 510, area="reports", writes=False)
async def reports_owed(t: Ven) -> None:
    """It offers its usage and its status."""
    metadata = await t.metadata()
    for name in ("TELEMETRY_USAGE", "TELEMETRY_STATUS"):
        t.holds(
            f"METADATA_{name}" in metadata.texts("reportName"), f"{name} is not offered", metadata
        )


@over(ALL, "report-embedded", 306, 328, 344, needs=["telemetry"], **LONG)
async def report_embedded(t: Ven) -> None:
    """A request inside oadrRegisteredReport is served, until oadrUpdatedReport cancels it."""
    offer, name = await offer_of(t), p.unique("rr")
    voided, _ = await periodic(t, offer)
    asked = offer.request(name, offer.every, offer.every, p.period(t.now(), 0))
    t.mock.embedded["oadrRegisterReport"] = lambda _: asked
    t.from_now()
    t.cleanup.push_async_callback(t.drop_report, name)
    await t.ask("oadrRequestReregistration", p.ven(t.ven_id))
    # Asking for metadata that is on its way would void the request, so it gets an answer's time.
    if not await t.eventually(lambda: not t.mock.embedded, 30 + t.options.timeout / t.options.pace):
        await request_report(t, p.report_request(p.unique("rr"), "METADATA", ["0"]))
    await t.receive(CREATED, 344, lambda doc: name in doc.texts("reportRequestID"))
    await report_for(t, name, 344, 2 * offer.every)
    await ceases(t, voided, offer, "new metadata", 306)
    cancel = p.tag("o:oadrCancelReport", *p.cancel_report([name], t.ven_id))
    cancel = cancel.replace(">", ' ei:schemaVersion="2.0b">', 1)
    t.mock.embedded[UPDATE] = lambda doc: cancel if answering(name)(doc) else ""
    await t.awaited(lambda: not t.mock.embedded, UPDATE, 344, 2 * offer.every)
    await ceases(t, name, offer, "an embedded cancellation", 328)
