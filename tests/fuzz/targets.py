"""Each parser that we wrote, as a function of bytes that may raise only its documented error."""

import contextlib
import tempfile
from functools import cache
from pathlib import Path
from urllib.parse import parse_qsl

from coap_proxy import Record, decode_senml, encode_senml
from coap_proxy.appliances.state import state_from
from coap_proxy.errors import BadTarget, SenmlError
from coap_proxy.mapping import SENML_CBOR, SENML_JSON
from coap_proxy.uri import parse_uri
from gridcore.binding import MessageError
from gridcore.callback_targets import refusal
from gridcore.sheets import read_profiles
from gridcore.text import FileError
from ieee2030_5 import codec as sep2
from ieee2030_5.dialects import dialect
from ieee2030_5.server import media, rendering
from ieee2030_5.server.errors import RequestError
from openadr import codec as openadr
from tests.support import openadr as raw
from tests.support.headend import NOON
from tests.support.instances import messages
from tieline.services.roster import read_roster


def xml(data):
    for codec in (sep2, openadr):
        with contextlib.suppress(MessageError):
            codec.to_json(codec.read(data).model)


def exi(data):
    with contextlib.suppress(MessageError):
        sep2.to_json(sep2.read(data, encoding="exi").model)


def senml(data):
    for content_format in (SENML_JSON, SENML_CBOR):
        with contextlib.suppress(SenmlError):
            state_from(decode_senml(data, content_format, NOON.timestamp()), NOON)


def query(data):
    """Query strings, and the other text that a request's head brings."""
    text = data.decode(errors="surrogateescape")
    with contextlib.suppress(RequestError):
        for name in "sal":
            rendering._number(dict(parse_qsl(text, True)), name, 0)
    media.accepted(text)
    media.received(text)
    refusal(text, ["loopback", "*.example"])
    with contextlib.suppress(BadTarget):
        parse_uri(text)


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="tieline-fuzz-")


def csv(data):
    path = Path(_scratch().name, "file.csv")
    path.write_bytes(data)
    with contextlib.suppress(FileError):
        read_profiles(path)
    with contextlib.suppress(FileError):
        read_roster(path, path.parent, {})


def _sep2_seeds(encoding):
    for edition, profile in (("2018", "csip-aus"), ("2023", None)):
        for model in list(messages(dialect(edition, profile).schema, 1))[::6]:
            yield sep2.write(model, edition, profile, encoding=encoding)


def seeds(name):
    pack = [Record("power", 1.5, "W"), Record("on", True, None), Record("job_deadline", 2e9, "s")]
    said = [raw.registration(), raw.event_answer(("e", 0, "optIn")), raw.event_request(3)]
    said.append(
        raw.payload(
            "oadrCreateReport", raw.request_id(), raw.report_request("r", "s", ["p"], start="12:00")
        )
    )
    return {
        "xml": lambda: [*_sep2_seeds("xml"), *(text.encode() for text in said)],
        "exi": lambda: list(_sep2_seeds("exi")),
        "senml": lambda: [encode_senml(pack, SENML_JSON), encode_senml(pack, SENML_CBOR)],
        "query": lambda: [
            b"s=1&l=10&a=-5",
            b"application/sep-exi; level=-S1; q=0.5, */*",
            b"https://[::1]:8443/a?b",
            b"coap://127.0.0.1:5683/a%20b/c?d&e",
        ],
        "csv": lambda: [
            b"Title\ntime;a;b\n13/06/2030 00:00;1,5;2\n13/06/2030 00:30 AM;1.200,5;(3)\n",
            b'time,a\n2030-06-13T00:00+10:00,"1,200.5"\n13 Jun 2030 01:00 UTC,2e3\n47647.5,1\n',
            b"name,kind,group,lfdi,pin\nx,device,a;b," + b"AB" * 20 + b",111115\n",
        ],
    }[name]()


TARGETS = {target.__name__: target for target in (xml, exi, senml, query, csv)}
