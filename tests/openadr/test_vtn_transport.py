"""The VTN's HTTP, TLS, registration, push and 2.0a, against raw messages."""

import inspect
import ssl
import time
import traceback
from datetime import timedelta
from decimal import Decimal

import pytest
from aiohttp import web

from gridcore.errors import TielineError
from gridcore.fleet import UnreachableError
from gridcore.http import gate
from gridcore.tls import openadr_client_context
from gridcore.vocabulary import Level, Price, Shed
from openadr import codec
from openadr.vtn import mail
from openadr.vtn.server import Vtn
from tests.support import openadr as raw
from tests.support.openadr import outcome, payload, raw_ven, request_id, sample, tag, ven_id

HOUR = timedelta(hours=1)
QUERY = payload("oadrQueryRegistration", request_id("q-1"))


@pytest.fixture
async def ven(tmp_path):
    async with raw_ven(tmp_path) as ven:
        yield ven


@pytest.mark.rule("OADR-23", "OADR-53", "OADR-401", "OADR-511")
async def test_http_faults_name_their_cause(ven):
    url = ven.identity.url
    assert (await ven.send(QUERY, method="PUT")).status == 501
    assert (await ven.send(QUERY, headers={"Content-Type": "text/xml"})).status == 406
    assert (await raw.post(f"{url}/Other", ven.tls, QUERY)).status == 404
    assert (await raw.post(f"{url}/EiOpt", ven.tls, QUERY)).status == 404
    assert (await raw.post(f"{url}/EiOpt", ven.tls, "<a")).status == 406
    assert (await ven.send(payload("oadrRequestReregistration", ven_id()))).status == 404
    assert (await ven.send(sample("event-list-empty"))).status == 404
    for name, words in {
        "registration-wrong-order": [b"oadrVenName", b"line 9"],
        "poll-unqualified-version": [b"schemaVersion", b"energyinterop"],
        "poll-signature-last": [b"Signature"],
        "request-event-profile-a": [b"2.0a"],
    }.items():
        text = sample(name)
        said = await raw.post(f"{url}/{raw.service_for(text)}", ven.tls, text)
        assert said.status == 406 and all(word in said.body for word in words), said.body
    assert (await ven.openadr.ven("ven-a")).registration is None
    prefixed = url.replace("/Open", "/vtn/./%4Fpen") + "/EiRegisterParty"
    headers = {"Content-Type": "Application/XML; charset=utf-8"}
    said = await raw.post(prefixed, ven.tls, QUERY, headers)
    assert (said.code, said.headers["Content-Type"]) == (200, "application/xml")
    assert "Content-Length" in said.headers


async def test_answers_are_compressed_as_asked(ven):
    await ven.join()
    for asked, used in [("deflate", "deflate"), ("gzip;q=0, br", None), ("gzip", "gzip")] * 2:
        headers = {**raw.XML, "Accept-Encoding": asked}
        said = await ven.send(payload("oadrPoll", ven_id()), headers=headers)
        assert (said.code, said.headers.get("Content-Encoding")) == (200, used)


@pytest.mark.rule("OADR-67", "OADR-68")
async def test_both_suites_and_both_keys_on_one_port(ven):
    by_rsa = await ven.another("ven-b", key_type="rsa")
    for who, suite in [(ven, "ECDHE-ECDSA-AES128-SHA256"), (by_rsa, "AES128-SHA256")]:
        who.tls.set_ciphers(suite)
        assert (await who.join()).code == 200


@pytest.mark.rule("OADR-21", "OADR-400", "OADR-512", "OADR-516", "OADR-517")
async def test_identity_is_the_certificate(ven, tmp_path, monkeypatch):
    anonymous = ssl.create_default_context(cadata=ven.identity.roots.decode())
    said = await raw.post(f"{ven.identity.url}/EiRegisterParty", anonymous, QUERY)
    assert said.status == 403 and b"no client certificate was presented" in said.body
    stranger = openadr_client_context(raw.issue_identity(tmp_path / "elsewhere"))
    said = await raw.post(f"{ven.identity.url}/OadrPoll", stranger, payload("oadrPoll", ven_id()))
    assert (said.name, said.code) == ("oadrResponse", 463)
    said = await ven.send(raw.event_request())
    assert (said.name, said.code) == ("oadrDistributeEvent", 463)

    other = await ven.another("ven-b")
    assert (await other.send(raw.registration("ven-a"))).code == 452
    await ven.join()
    await other.join()
    await ven.fleet.dispatch(Level(1), to="ven-a", duration=HOUR)
    assert (await other.poll()).name == "oadrResponse"
    for claimed in ("ven-a", "VEN-B", ""):
        said = await other.send(raw.event_request(ven=claimed))
        assert (said.code, said["eventID"]) == (452, None)
    await ven.head_end.operator.revoke(name="ven-b")
    assert (await other.poll()).status == 403

    class Later:
        monotonic = time.monotonic

        def time():
            return ven.identity.credential.certificate.not_valid_after_utc.timestamp() + 1

    monkeypatch.setattr(gate, "time", Later)
    assert (await ven.poll()).status == 403


@pytest.mark.rule("OADR-45", "OADR-402", "OADR-403", "OADR-404", "OADR-406", "OADR-509")
async def test_query_register_and_register_again(ven):
    said = await ven.send(QUERY)
    assert (said["requestID"], said["registrationID"], said["venID"]) == ("q-1", None, None)
    assert said.all("oadrProfileName") == ["2.0b", "2.0a"]
    assert set(said.all("oadrTransportName")) == {"simpleHttp"}  # XMPP is not set up
    assert (await ven.send(raw.registration(push=""))).code == 459
    assert (await ven.send(raw.registration(push="http://127.0.0.1/"))).code == 451
    first = await ven.send(raw.registration(ven=None))
    assert (first["venID"], first["oadrRequestedOadrPollFreq"]) == ("ven-a", "PT10S")
    assert (await ven.send(QUERY))["registrationID"] == first["registrationID"]
    await ven.send(sample("register-report-sparse"))
    assert (await ven.send(raw.registration(known_as="other"))).code == 452
    again = await ven.send(raw.registration(known_as=first["registrationID"]))
    assert again["registrationID"] == first["registrationID"]
    assert (await ven.openadr.ven("ven-a")).offerings
    assert (await ven.send(raw.registration(ven=None))).code == 200
    assert not (await ven.openadr.ven("ven-a")).offerings


@pytest.mark.rule("OADR-401", "OADR-407")
async def test_either_side_ends_a_registration(ven):
    def named(registration):
        return tag("ei:registrationID", registration) + ven_id()

    known_as = (await ven.join())["registrationID"]
    await ven.openadr.reregister("ven-a")
    assert (await ven.poll()).name == "oadrRequestReregistration"
    assert (await ven.send(payload("oadrResponse", outcome(), ven_id()))).body == b""
    await ven.openadr.cancel_registration("ven-a")
    assert (await ven.send(raw.event_request())).code == 463
    told = await ven.poll()
    assert (told.name, told["registrationID"]) == ("oadrCancelPartyRegistration", known_as)
    confirmed = payload(
        "oadrCanceledPartyRegistration", outcome(told["requestID"]), named(known_as)
    )
    assert (await ven.send(confirmed)).code == 200
    assert (await ven.poll()).code == 463

    known_as = (await ven.join())["registrationID"]
    for name, code in [("other", 452), (known_as, 200), (known_as, 463)]:
        said = await ven.send(payload("oadrCancelPartyRegistration", request_id(), named(name)))
        assert (said.name, said.code) == ("oadrCanceledPartyRegistration", code)


@pytest.mark.rule("OADR-500", "OADR-502")
async def test_a_repeated_empty_poll_is_neither_parsed_nor_looked_up(ven, monkeypatch):
    await ven.join()
    await ven.poll()
    store, reads = ven.head_end.core.store, []

    def noted(work, read=store.read):  # the background loops read too, whenever they like
        if any(
            frame.f_code is Vtn.handle.__code__
            for frame, _ in traceback.walk_stack(inspect.currentframe())
        ):
            reads.append(work)
        return read(work)

    def loaded(*given, load=mail._load):  # mailboxes are read in a task of their own
        reads.append(load)
        return load(*given)

    monkeypatch.setattr(store, "read", noted)
    monkeypatch.setattr(mail, "_load", loaded)
    with monkeypatch.context() as patch:
        patch.setattr(codec, "read", None)
        assert (await ven.poll()).code == 200
    assert not reads
    assert (await ven.send(payload("oadrPoll", ven_id("ven-z")))).code == 452
    sent = await ven.fleet.dispatch(Level(1), to="all", duration=HOUR)
    names = [(await ven.poll()).name for _ in range(3)]
    assert names == ["oadrDistributeEvent", "oadrResponse", "oadrResponse"]
    assert reads
    await ven.clock.advance(60)  # unanswered, so perhaps it was lost
    assert (await ven.poll())["eventID"] == sent.id
    await ven.send(raw.event_answer((sent.id, 0, "optIn")))
    await ven.clock.advance(60)
    assert (await ven.poll()).name == "oadrResponse"


@pytest.mark.rule("OADR-38", "OADR-51", "OADR-309", "OADR-511")
async def test_push_retries_until_it_is_taken(ven):
    heard, refusals = [], [web.Response(status=503)]

    def respond(request, said):
        heard.append((request.path.removeprefix("/ven/OpenADR2/Simple/2.0b/"), said))
        if said.name == "oadrRegisterReport":
            return payload("oadrRegisteredReport", outcome(said["requestID"]), ven_id())
        return refusals.pop() if refusals else ""

    async with raw.raw_server(ven.identity.credential, respond) as url:
        sent = await ven.fleet.dispatch(Level(1), to="all", duration=HOUR)
        await ven.send(raw.registration(push=f"{url}/ven/"))
        await ven.clock.advance(30)
        assert [service for service, _ in heard] == ["EiReport", "EiEvent", "EiEvent"]
        assert (heard[-1][1]["eventID"], heard[-1][1]["eiResponse"]) == (sent.id, None)
        assert (await ven.poll()).code == 451
        await ven.send(raw.event_answer((sent.id, 0, "optIn")))
        await ven.clock.advance(600)
        assert len(heard) == 3

        # Another VEN's certificate answers at that address, so nothing is said to it.
        other = await ven.another("ven-b")
        await other.send(raw.registration("ven-b", push=url))
        await ven.clock.advance(2)
        assert len(heard) == 3
        assert "fingerprint" in (await ven.head_end.operator.device("ven-b")).warnings[0].message


@pytest.mark.rule("OADR-7", "OADR-69", "OADR-113", "OADR-506")
async def test_2_0a_by_pull_and_by_push(ven):
    operator, pushed = ven.head_end.operator, []
    await operator.amend("ven-a", edition="2.0a")
    with pytest.raises(UnreachableError, match="only one SIMPLE signal"):
        await ven.fleet.dispatch(Shed(1), to="ven-a", duration=HOUR)
    sent = await ven.fleet.dispatch(Level(1), to="ven-a", duration=HOUR)
    await ven.fleet.modify(sent.id, Level(2))
    said = await ven.send(sample("request-event-profile-a"))
    assert said.root.tag == f"{{{raw.PROFILE_A}}}oadrDistributeEvent" and not said.root.attrib
    assert raw.NAMESPACES["o"].encode() not in said.body
    assert (said["requestID"], said["signalName"], said["signalType"]) == (
        "req-22",
        "simple",
        "level",
    )
    assert (said["currentValue"], said["x-eiNotification"]) == ("2.0", "PT0S")
    assert said["modificationDateTime"] is None
    said = await ven.send(raw.as_2_0a(raw.event_answer((sent.id, 1, "optOut"))))
    assert (said.name, said.code, said["venID"]) == ("oadrResponse", 200, None)
    assert (await ven.fleet.replies(sent.id))[0].status == "opted_out"
    assert (await ven.send(raw.registration())).code == 463

    def respond(request, said):
        pushed.append((request.path, said.root.tag, said["eventStatus"]))
        return ""

    async with raw.raw_server(ven.identity.credential, respond) as url:
        await operator.amend("ven-a", options={"push_url": url})
        await ven.fleet.cancel(sent.id)
        await ven.clock.settle()
    root = f"{{{raw.PROFILE_A}}}oadrDistributeEvent"
    assert pushed == [("/OpenADR2/Simple/EiEvent", root, "cancelled")]


async def test_what_cannot_be_expressed_is_named(ven):
    operator = ven.head_end.operator
    assert "no limit that holds" in (await operator.set_defaults("all", export_watts=1))["ven-a"]
    await ven.send(raw.registration(only=True))
    with pytest.raises(UnreachableError, match="report-only"):
        await ven.fleet.dispatch(Level(1), to="all", duration=HOUR)
    with pytest.raises(TielineError, match="optional or required"):
        await operator.amend("ven-a", options={"signatures": "requried"})


@pytest.mark.invalid_payloads
async def test_a_currency_newer_than_the_schema_stops_only_prices(tmp_path):
    async with raw_ven(tmp_path, server={"currency": "BYN"}) as ven:
        assert (await ven.join()).code == 200 and "XXX" in ven.metadata.all("itemUnits")
        with pytest.raises(UnreachableError, match="BYN"):
            await ven.fleet.dispatch(Price(Decimal(1)), to="all", duration=HOUR)


async def test_old_events_are_forgotten_and_their_replies_kept(ven):
    await ven.join()
    old = await ven.fleet.dispatch(Level(1), to="all", duration=HOUR)
    answer = raw.event_answer((old.id, 0, "optIn"))
    for hours, code in [(2, 200), (24, 452)]:
        await ven.clock.advance(hours * HOUR)
        await ven.fleet.dispatch(Level(1), to="all", duration=HOUR)
        assert (await ven.send(answer)).code == code
    assert len(await ven.fleet.replies(old.id)) == 1
