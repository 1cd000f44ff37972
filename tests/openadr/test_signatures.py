"""Only what the right key signed, just now and once, is acted on."""

import copy
import time
from datetime import timedelta

import pytest
from lxml import etree

from gridcore import binding
from gridcore.clock import SimulatedClock
from gridcore.identity import fingerprint_of
from gridcore.vocabulary import Level
from openadr import codec
from openadr import model as m
from openadr.signatures import SignatureError, Verifier, sign
from openadr.ven import Ven, VenSettings
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.openadr import NAMESPACES, RawVtn, raw_ven, sample

pytestmark = pytest.mark.rule("OADR-514")


def test_the_sample():
    def verify(text, late=0):
        verifier = Verifier(now=lambda: NOON.timestamp() + late)
        verifier.verify(binding.parse(text.encode()), ["41:6E:EE:C9:2B:94:F2:35:3D:85"])

    text = sample("poll-signed")
    verify(text)
    unused = f'xmlns:xcal="{NAMESPACES["x"]}"'
    for old, new in [(">ven-a<", ">ven-b<"), ("6b1f0c", "6b1f0d"), (unused, ""), ("fCYV", "!")]:
        with pytest.raises(SignatureError):
            verify(text.replace(old, new))
    for late in (86_400, -86_400):
        with pytest.raises(SignatureError, match="timestamp"):
            verify(text, late)


async def test_the_vtn_refuses_what_is_altered_replayed_or_rewrapped(tmp_path):
    async with raw_ven(tmp_path) as ven:
        known_as = (await ven.join())["registrationID"]
        other = await ven.another("ven-b")
        await ven.head_end.operator.amend("ven-a", options={"signatures": "required"})
        own, poll = ven.identity.credential, m.OadrPoll(ven_id="ven-a")
        leave = m.OadrCancelPartyRegistration(request_id="r", registration_id=known_as)

        def rewrapped(keep_the_original):
            root = binding.parse(sign(poll, own))
            original, forged = root[1], binding.parse(sign(leave, own))[1]
            root.replace(original, forged)
            if keep_the_original:
                etree.SubElement(root[0], root[0][-1].tag).append(copy.deepcopy(original))
            return etree.tostring(root)

        good = sign(poll, own)
        said = await ven.send(good.decode())
        vtn = [fingerprint_of(each.der) for each in ven.head_end.folder.openadr_credentials()]
        Verifier().verify(binding.parse(said.body), vtn)
        for body, words in [
            (good, b"replay"),
            (codec.write(leave), b"unsigned"),
            (sign(leave, other.identity.credential), b"signed with the certificate"),
            (sign(leave, own, time.time() - 3600), b"timestamp"),
            (sign(leave, own).replace(b">r<", b">s<"), b"changed after"),
            (sign(leave, own).replace(b"ecdsa-sha256", b"ecdsa-sha1"), b"not accepted"),
            (rewrapped(False), b"changed after"),
            (rewrapped(True), b""),
        ]:
            said = await ven.send(body.decode())
            assert said.status in (403, 406) and words in said.body
        assert (await ven.openadr.ven("ven-a")).registration.id == known_as


async def test_a_signing_ven_ignores_unsigned_answers(tmp_path, caplog):
    async with RawVtn().serving(tmp_path, sign=True) as vtn:
        assert vtn.heard[0]["nonce"] and vtn.heard[0]["oadrXmlSignature"] == "true"
        assert vtn.ven.registration is None and "unsigned" in caplog.text


@pytest.mark.parametrize(("key_type", "listen"), [("rsa", None), ("ecc", ("127.0.0.1", 0))])
async def test_signed_both_ways_by_pull_and_by_push(tmp_path, key_type, listen):
    clock, heard = SimulatedClock(NOON), []
    async with make_head_end(tmp_path, clock, openadr={"signatures": "required"}) as head_end:
        identity = await enroll(head_end, "plant", "ven", key_type=key_type)
        settings, fleet = VenSettings(sign=True, listen=listen), head_end.fleet
        async with Ven(identity, heard.append, lambda: 900, settings=settings, clock=clock) as ven:
            await clock.settle()
            sent = await fleet.dispatch(Level(1), to="all", duration=timedelta(hours=1))
            await head_end.openadr.reregister("plant")
            await clock.advance(61)
            assert [event.id for event in heard] == [sent.id] and ven.connected
            assert [reply.status for reply in await fleet.replies(sent.id)] == ["opted_in"]
            assert await fleet.demand() == 900
            await head_end.openadr.cancel_registration("plant")
            await clock.advance(10)
            assert ven.registration is (await head_end.openadr.ven("plant")).registration is None
        assert (await head_end.operator.device("plant")).warnings == []
