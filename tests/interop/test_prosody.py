"""XMPP through a real Prosody: our VEN, and raw stanzas, against our VTN."""

import asyncio
import re
from datetime import timedelta

import pytest
from lxml import etree

from gridcore.tls import openadr_client_context
from gridcore.vocabulary import Level
from openadr.ven import Ven, VenSettings
from tests.support.environment import peer_module
from tests.support.headend import enroll, make_head_end
from tests.support.openadr import (
    Said,
    event_answer,
    eventually,
    outcome,
    payload,
    registration,
    sample,
    ven_id,
)
from tests.support.prosody import VTN, running_prosody

peer_module("slixmpp")


@pytest.fixture(scope="module")
def prosody(tmp_path_factory):
    with running_prosody(tmp_path_factory.mktemp("prosody")) as running:
        yield running


class RawClient:
    """XMPP by hand."""

    async def log_in(self, port, identity):
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", port)
        header = (
            "<stream:stream to='localhost' version='1.0' xmlns='jabber:client' "
            "xmlns:stream='http://etherx.jabber.org/streams'>"
        )
        self.unread = ""
        await self.say(header, "</stream:features>")
        await self.say("<starttls xmlns='urn:ietf:params:xml:ns:xmpp-tls'/>", "<proceed[^>]*>")
        await self.writer.start_tls(openadr_client_context(identity), server_hostname="localhost")
        await self.say(header, "</stream:features>")
        sasl = "<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='EXTERNAL'>=</auth>"
        await self.say(sasl, "<success[^>]*>")
        await self.say(header, "</stream:features>")
        bind = "<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>raw</resource></bind>"
        return await self.say(f"<iq type='set' id='b'>{bind}</iq>", "</iq>")

    async def say(self, text, until):
        self.writer.write(text.encode())
        while not (found := re.search(until, self.unread, re.DOTALL)):
            chunk = await asyncio.wait_for(self.reader.read(65536), 60)
            assert chunk, self.unread
            self.unread += chunk.decode()
        self.unread = self.unread[: found.start()] + self.unread[found.end() :]
        return found[0]

    async def ask(self, content, to=VTN, kind="set"):
        sent = f"<iq type='{kind}' id='q' to='{to}'>{content}</iq>"
        return etree.fromstring(await self.say(sent, "<iq [^>]*id='q'(?:[^>]*/>|.*?</iq>)"))

    async def pushed(self, answer=""):
        stanza = etree.fromstring(await self.say("", "<iq [^>]*type='set'.*?</iq>"))
        result = f"<iq type='result' id='{stanza.get('id')}' to='{VTN}'>{answer}</iq>"
        self.writer.write(result.encode())
        return Said(etree.tostring(stanza[0]))


@pytest.mark.rule("OADR-38", "OADR-507", "OADR-515", "OADR-517")
async def test_raw_stanzas(tmp_path, prosody):
    port, settings, _ = prosody
    async with make_head_end(tmp_path, openadr=settings) as head_end:
        identity = await enroll(head_end, "ven-a", "ven", options={"jid": "ven-a@localhost"})
        client, stranger = RawClient(), RawClient()
        await client.log_in(port, identity)
        await stranger.log_in(port, await enroll(head_end, "ven-b", "ven"))

        async def discover(kind, node=""):
            query = f"<query xmlns='http://jabber.org/protocol/disco#{kind}' {node}/>"
            answer = await client.ask(query, kind="get")
            return answer.get("type") == "result" and etree.tostring(answer).decode()

        assert '"http://openadr.org/openadr2"' in await eventually(discover, "info")
        for spelling in ("openadr2", "OpenADR2"):
            listed = await discover("items", f"node='http://openadr.org/{spelling}#services'")
            assert len(re.findall(r'node="http://openadr.org/OpenADR2/Ei\w+"', listed)) == 4

        joining = registration(push="ven-a@localhost/raw", transport="xmpp")
        assert Said(etree.tostring((await stranger.ask(joining))[0])).code == 463
        assert Said(etree.tostring((await client.ask(joining))[0]))["venID"] == "ven-a"
        acknowledged = payload("oadrRegisteredReport", outcome(), ven_id())
        assert (await client.pushed(acknowledged)).name == "oadrRegisterReport"
        sent = await head_end.fleet.dispatch(Level(2), to="ven-a", duration=timedelta(hours=1))
        assert (await client.pushed())["eventID"] == sent.id
        await client.ask(event_answer((sent.id, 0, "optOut")))
        assert [reply.status for reply in await head_end.fleet.replies(sent.id)] == ["opted_out"]

        async def fault(who, content, to=VTN):
            return etree.QName((await who.ask(content, to)).find("{*}error")[0]).localname

        wrong = sample("registration-wrong-order").partition("?>")[2]
        assert await fault(client, wrong) == "bad-request"
        assert await fault(client, payload("oadrPoll", ven_id())) == "feature-not-implemented"
        assert await fault(stranger, joining, "ven-a@localhost/raw") == "forbidden"
        await head_end.operator.revoke(name="ven-a")
        assert await fault(client, joining) == "forbidden"
        client.writer.close()
        stranger.writer.close()


@pytest.mark.rule("OADR-515")
async def test_our_ven(tmp_path, prosody):
    (port, settings, log), heard = prosody, []
    async with make_head_end(tmp_path, openadr={**settings, "sampling": 1}) as head_end:
        identity = await enroll(head_end, "plant", "ven", options={"jid": "plant@localhost"})
        fleet, second = head_end.fleet, timedelta(seconds=1)
        async with Ven(
            identity,
            heard.append,
            lambda: 750,
            url=f"xmpp://127.0.0.1:{port}/{VTN}",
            every=second,
            settings=VenSettings(jid="plant@localhost", ping=0.3),
        ) as ven:
            await eventually(lambda: ven.connected)
            sent = await fleet.dispatch(Level(1), to="all", duration=3600 * second)
            assert (await eventually(fleet.replies, sent.id))[0].status == "opted_in"
            assert heard[0].signal("SIMPLE").current == 1
            assert await eventually(fleet.demand) == 750
            await eventually(
                lambda: re.search(r"Received\[c2s\]: <iq[^>]*to='localhost'", log.read_text())
            )
        await eventually(
            lambda: re.search(r"Received\[c2s\]: <presence[^>]*unavail", log.read_text())
        )
