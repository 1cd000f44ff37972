import tomllib

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coap_proxy import (
    Forbidden,
    ProxySettings,
    Record,
    TargetSettings,
    decode_senml,
    encode_senml,
    mapping,
)
from coap_proxy.discovery import parse_links
from coap_proxy.errors import BadAnswer, BadTarget, SenmlError
from coap_proxy.policy import authorize
from coap_proxy.uri import Uri, parse_uri

LAMP = TargetSettings(
    "lamp", "coap://lamp.test", paths=("/on", "/s/*"), methods=("GET",), discovery=False
)


@pytest.mark.parametrize("uri", ["coap://lamp.test/on", "COAP://Lamp.test:5683/s/a/b?x=1"])
def test_policy_allows_what_is_listed(uri):
    assert authorize("GET", parse_uri(uri), [LAMP]) is LAMP


@pytest.mark.parametrize(
    "request_line",
    [
        "PUT coap://lamp.test/on",
        "GET coap://other.test/on",
        "GET coap://lamp.test:5684/on",
        "GET coaps://lamp.test:5683/on",
        "GET coap://lamp.test/only",
        "GET coap://lamp.test/secret",
        "GET coap://lamp.test/s/../secret",
        "GET coap://lamp.test/s/%2E%2E/secret",
        "GET coap://lamp.test/s/a%2Fb",
        "GET coap://lamp.test/.well-known/core",
    ],
)
def test_policy_denies_the_rest(request_line):
    method, uri = request_line.split()
    with pytest.raises(Forbidden):
        authorize(method, parse_uri(uri), [LAMP])


@pytest.mark.parametrize(
    "uri", ["lamp/on", "coap://a@b/", "coap://a:x/", "coap://[/", "coap://a/%ff"]
)
def test_malformed_uris_are_named(uri):
    with pytest.raises(BadTarget):
        parse_uri(uri)


@given(st.lists(st.text(min_size=1, max_size=9), max_size=3).map(tuple))
def test_the_uri_that_is_sent_is_the_one_checked(parts):
    uri = Uri("http", "::1", 81, parts, parts)
    assert parse_uri(str(uri)) == uri


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("prot = 1", "unknown field `prot`"),
        ("port = 70000", "port must be"),
        ("token = 'short'", "at least 16"),
        ("targets = [{name='a', uri='coaps://a'}]", r"coap://.*targets\[0\]"),
        ("targets = [{name='a', uri='coap://224.0.1.187'}]", "one host"),
        ("targets = [{name='a', uri='coap://a', timeout=0}]", "timeout"),
        ("targets = [{name='a', uri='coap://a'}, {name='b', uri='coap://a:5683'}]", "list it once"),
        ("tls = {cert='c', key='k', client_ca='ca'}", "go together"),
    ],
)
def test_bad_settings_are_refused_by_key(table, complaint):
    with pytest.raises(msgspec.ValidationError, match=complaint):
        msgspec.convert(tomllib.loads(table), ProxySettings)


@pytest.mark.parametrize(
    ("code", "status"),
    [
        (201, 201),
        (202, 204),
        (204, 204),
        (205, 200),
        (231, 502),
        (401, 403),
        (402, 500),
        (404, 404),
        (405, 400),
        (408, 502),
        (413, 413),
        (431, 400),
        (503, 503),
        (505, 502),
    ],
)
def test_statuses(code, status):
    assert mapping.http_status(code // 100 << 5 | code % 100, has_payload=False) == status


def test_media_types():
    assert mapping.content_format('Text/Plain;charset="UTF-8"') == 0
    assert mapping.content_format("text/plain; charset=latin-1") is None
    assert mapping.media_type(9999) == "application/coap-payload;cf=9999"
    assert mapping.accepted_format("application/json;q=0.2, application/senml+cbor") == 112
    assert mapping.accepted_format("application/xml;q=0.9, */*;q=0.8") is None


def test_senml_base_fields_and_relative_times():
    pack = b'[{"bn":"m:","bu":"W","bv":100,"n":"power","v":5,"t":-3},{"n":"x","u":"V","v":1}]'
    assert decode_senml(pack, 110, 1e9) == [
        Record("m:power", 105, "W", 1e9 - 3),
        Record("m:x", 101, "V", 1e9),
    ]
    assert decode_senml(bytes.fromhex("81a200617004f5"), 112, 5) == [Record("p", True, None, 5)]


@given(
    st.floats(-1e99, 1e99) | st.booleans() | st.text() | st.binary(), st.sampled_from([110, 112])
)
def test_senml_round_trip(value, number):
    records = [Record("x", value, "W", 2e9)]
    assert decode_senml(encode_senml(records, number), number, 0) == records


@pytest.mark.parametrize(
    "pack", [b"", b"{}", b'[{"v":"1"}]', b'[{"v":NaN}]', b'[{"v":1,"x_":1}]', b"[" * 9999]
)
def test_bad_senml(pack):
    with pytest.raises(SenmlError):
        decode_senml(pack, 110, 0)


def test_links():
    first, second = parse_links(b'</a>;title="x,;obs";rt="p q";ct=0,\n</b>;obs')
    assert (first.types, first.formats, first.observable) == (("p", "q"), (0,), False)
    assert (second.path, second.observable) == ("/b", True)
    with pytest.raises(BadAnswer):
        parse_links(b"hello")
