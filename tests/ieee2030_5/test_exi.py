import random
import tracemalloc

import pytest

from ieee2030_5 import codec, exi
from ieee2030_5 import model as m
from ieee2030_5.codec import MessageError
from ieee2030_5.dialects import dialect
from ieee2030_5.exi.bits import pack, unpack
from tests.support.instances import messages

ERROR = m.Error(reason_code=1)
TIME = m.Time(
    href="/tm",
    current_time=1700000000,
    dst_end_time=0,
    dst_offset=0,
    dst_start_time=0,
    quality=7,
    tz_offset=-18000,
)


def read(data, **options):
    return codec.read(data, encoding="exi", **options)


@pytest.mark.rule("EXI-1", "EXI-2", "EXI-3", "EXI-6")
@pytest.mark.parametrize(
    ("model", "edition", "stream"),
    [
        (ERROR, "2018", "a030114cc6764020"),
        (TIME, "2018", "a030114cc72e014bdd1b52038b3ea81800000000081c73e30040"),
        (ERROR, "2023", "a030114cca5ec028"),
        (TIME, "2023", "a030114ccaf8014bdd1b6280e2cfaa06100080040040e3cf8c0120"),
    ],
)
def test_known_streams(model, edition, stream):
    """EXIficient made these, from documents without schemaVer."""
    xml = codec.write(model, edition).replace(b' schemaVer="2.2"', b"")
    assert exi.encode(xml, edition).hex() == stream
    for cookie in (b"", b"$EXI"):
        message = read(cookie + bytes.fromhex(stream))
        assert (message.model, message.edition) == (model, edition)


def test_a_stream_without_options_has_the_edition_that_was_agreed():
    body = unpack(codec.write(ERROR, 2023, encoding="exi"))[39:]
    assert read(pack("10000000" + body), edition=2023).model == ERROR


@pytest.mark.parametrize(
    ("stream", "said"),
    [
        ("", "ends too early"),
        (b"<Error/>".hex(), "does not start with the header"),
        ("a030114cc2764020", "schemaId is 'S0'"),
        ("a000114cc6764020", "must hold a schemaId and nothing else"),
        ("a030114cc676402001", "more follows"),
    ],
)
def test_a_bad_header_or_tail_is_named(stream, said):
    with pytest.raises(MessageError, match=said):
        read(bytes.fromhex(stream))


@pytest.mark.parametrize("edition", codec.EDITIONS)
def test_a_damaged_stream_gives_a_message_or_our_error(edition):
    rng = random.Random(edition)
    profile = "csip-aus-storage"
    models = list(messages(dialect(edition, profile).schema, 5, 0.4))
    refused = 0
    for model in models:
        stream = codec.write(model, edition, profile, encoding="exi")
        assert read(stream, strict=True).model == model
        with pytest.raises(MessageError):
            read(stream[: rng.randrange(len(stream))])
        for _ in range(4000 // len(models)):
            damaged = bytearray(stream + rng.randbytes(rng.choice([0, 0, 40])))
            damaged[rng.randrange(5, len(damaged))] ^= rng.choice([1, 8, 128, rng.randrange(256)])
            try:
                message = read(bytes(damaged))
            except MessageError as error:
                refused += 1
                assert error.line is None
            else:
                codec.to_json(message.model)
    assert refused > 1500


def test_a_small_stream_cannot_claim_much_memory():
    """A long string, repeated through the string table: 30 KB that stand for 20 MB."""
    items = [m.DER(href="/" + "a" * 20_000)] * 1000
    bomb = codec.write(m.DERList(all=0, results=0, der=items), encoding="exi")
    # The header, the root Time, its href, and then a length of 2**62 characters.
    claim = pack(unpack(codec.write(TIME, encoding="exi"))[:50] + "1" * 64 + "00111111")
    assert len(bomb) < 30_000
    tracemalloc.start()
    try:
        with pytest.raises(MessageError, match="stands for more than"):
            read(bomb)
        with pytest.raises(MessageError, match="ends too early"):
            read(claim)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_depth_is_limited():
    nested = None
    for _ in range(6):
        nested = m.Notification(
            subscribed_resource="/a", resource=nested, status=0, subscription_uri="/b"
        )
    stream = codec.write(nested, encoding="exi")
    assert read(stream, max_depth=7).model == nested
    with pytest.raises(MessageError, match="more than 6 deep"):
        read(stream, max_depth=6)
