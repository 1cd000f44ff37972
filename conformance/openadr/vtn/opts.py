"""EiOpt."""

from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.party import ALL, HOUR, over
from conformance.openadr.vtn.context import Vtn


async def _opt(
    t: Vtn,
    name: str,
    *,
    lasts: int | None = None,
    event: str = "",
    target: str = "",
    asked: str = "",
) -> Doc:
    window = p.tag("x:available", p.period(t.now() + HOUR, lasts or 0))
    return await t.ask(
        "oadrCreateOpt",
        p.leaf("ei:optID", name) + p.leaf("ei:optType", "optOut"),
        p.leaf("ei:optReason", "economic") + p.ven(t.ven_id),
        "" if lasts is None else p.tag("x:vavailability", p.tag("x:components", window)),
        p.leaf("ei:createdDateTime", p.format_time(t.now())) + p.request_id(asked),
        p.qualified(event, 0) if event else "",
        p.tag("ei:eiTarget", target or p.ven(t.ven_id)),
    )


@over(ALL, "opt-schedule", 207, 210, 211, area="opts", needs=["schedules"])
async def opt_schedule(t: Vtn) -> None:
    """Schedules, even endless ones, are taken, and can be cancelled when replaced."""
    await t.join()
    first, second, asked = p.unique("opt"), p.unique("opt"), p.unique("req")
    told = await _opt(t, first, lasts=HOUR, asked=asked)
    if not t.answered(told, "oadrCreatedOpt", rule=207):
        return
    t.field_is(told, "eiResponse/requestID", asked, 207)
    t.field_is(told, "optID", first, 207)
    t.answered(await _opt(t, second, lasts=0), "oadrCreatedOpt", rule=210)
    for name in (first, second):
        told = await t.ask(
            "oadrCancelOpt", p.request_id(), p.leaf("ei:optID", name), p.ven(t.ven_id)
        )
        t.answered(told, "oadrCanceledOpt", rule=211)


@over(ALL, "opt-event", 206, area="opts", driven=True)
async def opt_event(t: Vtn) -> None:
    """An opt for an event is answered; one outside it, or for nothing, is refused."""
    await t.join()
    await t.publish(event := t.event(target=p.leaf("ei:resourceID", "pump")))
    await t.answer(await t.delivered(event), event.id, "optIn")
    if not t.answered(await _opt(t, p.unique("opt"), event=event.id), "oadrCreatedOpt", ""):
        return
    outside = p.leaf("ei:resourceID", "sauna")
    for told in (
        await _opt(t, p.unique("opt"), event=event.id, target=outside),
        await _opt(t, p.unique("opt"), event=p.unique("ev")),
        await _opt(t, p.unique("opt")),
    ):
        t.answered(told, "oadrCreatedOpt", "4")
