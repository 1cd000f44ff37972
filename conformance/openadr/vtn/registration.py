"""EiRegisterParty, and polling."""

from conformance.openadr import payloads as p
from conformance.openadr.certificates import check_key
from conformance.openadr.documents import Doc
from conformance.openadr.party import ALL, PULL, over
from conformance.openadr.vtn import actions
from conformance.openadr.vtn.context import Vtn

CREATED = "oadrCreatedPartyRegistration"


async def _leave(t: Vtn, registration_id: str) -> Doc:
    named = p.leaf("ei:registrationID", registration_id), p.ven(t.ven_id)
    return await t.ask("oadrCancelPartyRegistration", p.request_id(), *named)


@over(ALL, "register", 38, 301, 309, 403, 405, 507, area="registration")
async def register(t: Vtn) -> None:
    """Registration is answered in full, and the VTN's first request is its metadata."""
    told = await t.register()
    t.holds(told["vtnID"], "the vtnID is empty", told, 403)
    profile = told.having("oadrProfile", "oadrProfileName", "2.0b")
    transport = "xmpp" if t.transport == "xmpp" else "simpleHttp"
    listed = transport in profile.texts("oadrTransportName")
    t.holds(listed, f"oadrProfiles lacks 2.0b over {transport}", told, 403)
    if t.transport == "pull":
        t.holds(told.seconds("oadrRequestedOadrPollFreq"), "no poll frequency is given", told, 403)
    t.answered(await t.offer(), "oadrRegisteredReport", rule=405)
    await t.receive("oadrRegisterReport", 301)
    first = next(doc for doc in t.heard if doc.name != "oadrDistributeEvent")
    t.holds(first.name == "oadrRegisterReport", f"{first.name} came before metadata", first, 309)
    t.answered(await t.events(), "oadrDistributeEvent", rule=405)


@over(ALL, "register-again", 46, 400, 402, 406, area="registration")
async def register_again(t: Vtn) -> None:
    """A VEN may register again with its IDs, or afresh with none or empty ones."""
    await t.register()
    told = await t.send(t.registration(t.registration_id, t.ven_id))
    if t.answered(told, CREATED, rule=402):
        t.field_is(told, "registrationID", t.registration_id, 402)
        t.field_is(told, "venID", t.ven_id, 402)
    told = await t.send(t.registration(p.unique("reg"), t.ven_id))
    t.should_refuse(told, "452", "an unknown registrationID", 400)
    for blank, rule in ((None, 406), ("", 46)):
        told = await t.send(t.registration(blank, blank))
        if t.answered(told, CREATED, rule=rule):
            t.holds(told["venID"] and told["registrationID"], "an ID is missing", told, rule)


@over(ALL, "leave", 400, 401, 404, 407, 517, area="registration")
async def leave(t: Vtn) -> None:
    """A VEN that cancels its registration is forgotten, and may come back."""
    await t.join()
    t.should_refuse(await _leave(t, p.unique("reg")), "452", "an unknown registrationID", 400)
    await t.register()
    if not t.answered(
        await _leave(t, t.registration_id), "oadrCanceledPartyRegistration", rule=401
    ):
        return
    told = await t.ask("oadrQueryRegistration", p.request_id())
    t.answered(told, CREATED, rule=404)
    t.holds(told.all("oadrProfile"), "no profile is listed", told, 404)
    t.holds(not (told["registrationID"] or told["venID"]), "the query gave out IDs", told, 404)
    listed = await t.events()
    if t.holds(listed.code != "200", "a VEN that left is still served", listed, 407):
        t.answered(listed, "oadrDistributeEvent", "463", 517)
    await t.register()


@over(ALL, "wrong-ven-id", 21, 512, 517, area="registration")
async def wrong_ven_id(t: Vtn) -> None:
    """Another venID, or its own in another case, draws 452."""
    await t.join()
    told = await t.ask("oadrRequestEvent", t.event_request(ven_id=p.unique("ven")))
    if t.holds(told.code != "200", "another VEN's venID was served", told, 21):
        t.answered(told, "oadrDistributeEvent", "452", 517)
    if t.ven_id.swapcase() != t.ven_id:
        told = await t.ask("oadrRequestEvent", t.event_request(ven_id=t.ven_id.swapcase()))
        t.holds(told.code != "200", "its venID in another case was served", told, 512)


@over(PULL, "distinct-vens", 70, area="registration", needs=["more-vens"], driven=True)
async def distinct_vens(t: Vtn) -> None:
    """A second VEN gets another venID, even if it asks for the first one's."""
    await t.register()
    client = await t.client((await t.enrol())[1])

    async def registered() -> Doc | None:
        return told if (told := await t.send(t.registration(), by=client))["venID"] else None

    own = await t.awaited(registered, "the second VEN's registration")
    for told in (own, await t.send(t.registration(ven_id=t.ven_id), by=client)):
        t.holds(told.code != "200" or told["venID"] != t.ven_id, "two VENs have one venID", told)


@over(PULL, "poll", 500, 501, area="registration")
async def poll(t: Vtn) -> None:
    """The queue drains to an oadrResponse, and a wrong venID draws 452."""
    await t.join()
    for _ in range(20):
        if (polled := await t.poll()).name in ("oadrResponse", ""):
            break
    t.answered(polled, "oadrResponse", rule=501)
    t.answered(await t.poll(p.unique("ven")), "oadrResponse", "452", 500)


@over(ALL, "asked-to-register", 401, 402, area="registration", driven=True)
async def asked_to_register(t: Vtn) -> None:
    """The VTN can ask for a new registration, which keeps its ID."""
    await t.join()
    await t.act(actions.REREGISTER, ven=t.ven_id)
    t.field_is(await t.receive("oadrRequestReregistration", 401), "venID", t.ven_id, 401)
    told = await t.send(t.registration(t.registration_id, t.ven_id))
    t.field_is(told, "registrationID", t.registration_id, 402)


@over(ALL, "sent-away", 401, 407, area="registration", driven=True)
async def sent_away(t: Vtn) -> None:
    """The VTN can cancel a registration, and then forgets the VEN."""
    await t.join()
    await t.act(actions.CANCEL_REGISTRATION, ven=t.ven_id)
    notice = await t.receive("oadrCancelPartyRegistration", 401)
    t.field_is(notice, "registrationID", t.registration_id, 401)

    async def refused() -> bool:
        return (await t.events()).code.startswith("4")

    await t.awaited(refused, "a refusal of the cancelled VEN", 407)


@over(("push",), "pushing-certificate", 68, area="security")
async def pushing_certificate(t: Vtn) -> None:
    """The VTN shows a certificate when it pushes."""
    await t.join()
    pushed = await t.receive("oadrRegisterReport", 301)
    check_key(t, pushed.certificate, "the pushing VTN")
