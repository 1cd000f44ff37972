"""EiRegisterParty, and polling."""

from conformance.cases import case
from conformance.openadr import payloads as p
from conformance.openadr.certificates import check_key
from conformance.openadr.documents import Doc
from conformance.openadr.party import ALL, PULL, over
from conformance.openadr.rules import named
from conformance.openadr.ven.context import Ven


@case("makes-contact", *named(401, 405), area="registration", stage="first")
async def makes_contact(t: Ven) -> None:
    """The VEN registers before anything else."""
    first = next(doc for doc in t.mock.heard if doc.name != "oadrQueryRegistration")
    t.holds(first.name == "oadrCreatePartyRegistration", f"it began with {first.name}", first)


@over(ALL, "start-up", 37, 68, 301, 309, 402, 405, 507, area="registration")
async def start_up(t: Ven) -> None:
    """It registers for its transport, sends its metadata first, and asks for its events."""
    t.mark, asked = 0, t.mock.named("oadrCreatePartyRegistration")[0]
    check_key(t, asked.certificate, "the VEN")
    t.field_is(asked, "oadrProfileName", "2.0b", 402)
    t.field_is(asked, "oadrTransportName", "xmpp" if t.transport == "xmpp" else "simpleHttp", 507)
    if t.transport != "xmpp":
        wanted = ("true", "1") if t.transport == "pull" else ("false", "0")
        text = f"expected oadrHttpPullModel {wanted[0]}, got {asked['oadrHttpPullModel']!r}"
        t.holds(asked["oadrHttpPullModel"] in wanted, text, asked, 402)
    if t.transport != "pull":
        t.holds(asked["oadrTransportAddress"], "oadrTransportAddress is missing", asked, 402)
    metadata = await t.receive("oadrRegisterReport", 301)
    allowed = (
        "oadrQueryRegistration",
        "oadrCreatePartyRegistration",
        "oadrRequestEvent",
        "oadrPoll",
    )
    for doc in t.mock.heard[: t.mock.heard.index(metadata)]:
        t.holds(doc.name in allowed, f"{doc.name} came before the metadata", doc, 309)
    if t.run.supports("events"):
        await t.receive("oadrRequestEvent", 405)
    if t.transport == "pull":
        await t.receive("oadrPoll", 37)


@over(PULL, "polling", 403, 500, 501, area="registration")
async def polling(t: Ven) -> None:
    """It polls at the rate that was asked."""
    await t.quiet()
    t.from_now()
    period = t.mock.poll_seconds
    times = []
    for _ in range(4):
        polled = await t.receive("oadrPoll", 501, extra=period)
        t.field_is(polled, "venID", t.ven_id, 403)
        times.append(polled.exchange.time if polled.exchange else 0)
    gap = (times[-1] - times[0]) / 3
    t.advise(gap > period / 2, f"asked to poll every {period} s, it took {gap:.2f} s", polled, 500)


@over(ALL, "register-again", 401, 402, area="registration")
async def register_again(t: Ven) -> None:
    """When asked, it registers again with its IDs."""
    t.from_now()
    t.answered(await t.ask("oadrRequestReregistration", p.ven(t.ven_id)), "oadrResponse", rule=401)
    asked = await t.receive("oadrCreatePartyRegistration", 401)
    t.field_is(asked, "registrationID", t.mock.registration_id, 402)
    t.field_is(asked, "venID", t.ven_id, 402)
    await t.quiet()


@over(ALL, "sent-away", 400, 401, 407, area="registration")
async def sent_away(t: Ven) -> None:
    """It confirms the end of its registration, and then uses it no more."""
    t.mock.spent = True

    async def cancel(name: str) -> Doc:
        ids = p.leaf("ei:registrationID", name), p.ven(t.ven_id)
        return await t.ask("oadrCancelPartyRegistration", p.request_id(), *ids)

    t.from_now()
    t.should_refuse(told := await cancel(p.unique("reg")), "452", "another registrationID", 400)
    if told.code != "200":
        t.answered(await cancel(t.mock.registration_id), "oadrCanceledPartyRegistration", rule=401)
    await t.sleep(5)  # for what was already on its way
    settled = len(t.mock.heard)
    await t.sleep_until(t.now() + t.paced(10) + 2 * t.mock.poll_seconds)
    if again := t.mock.named("oadrCreatePartyRegistration", t.mark):
        t.field_is(again[0], "registrationID", "", 407)
        return
    for doc in t.mock.heard[settled:]:
        t.holds(doc.name == "oadrQueryRegistration", f"it went on with {doc.name}", doc, 407)
