import pickle
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridcore.binding import CalendarDuration, MessageError, parse
from gridcore.binding.temporal import format_duration, format_time, parse_duration, parse_time


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("before", ["", "<!-- c -->", '<?xml version="1.0"?>\n'])
@pytest.mark.parametrize("doctype", ["<!DOCTYPE a>", '<!DOCTYPE a [<!ENTITY e "x">]>'])
def test_a_doctype_is_refused_in_any_spelling(encoding, before, doctype):
    assert parse(f"{before}<a/>".encode(encoding)).tag == "a"
    with pytest.raises(MessageError, match="DOCTYPE"):
        parse(f"{before}{doctype}<a/>".encode(encoding))


def test_no_entity_or_dtd_is_loaded(tmp_path):
    """Loading this file would be a syntax error, and so a different refusal."""
    broken = tmp_path / "broken.txt"
    broken.write_text("<unclosed")
    for text in (
        f'<!DOCTYPE a [<!ENTITY e SYSTEM "{broken.as_uri()}">]><a>&e;</a>',
        f'<!DOCTYPE a SYSTEM "{broken.as_uri()}"><a/>',
    ):
        with pytest.raises(MessageError, match="a DOCTYPE is not allowed"):
            parse(text.encode())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_depth_is_limited(encoding):
    data = ("<a>" * 5 + "<a/>" + "</a>" * 5).encode(encoding)
    assert parse(data, max_depth=6).tag == "a"
    with pytest.raises(MessageError, match="more than 5 deep"):
        parse(data, max_depth=5)
    with pytest.raises(MessageError):
        parse(b"<a>" * 5000 + b"</a>" * 5000, max_depth=10_000)


def test_a_syntax_error_has_its_line():
    with pytest.raises(MessageError, match="not well-formed") as caught:
        parse(b"<a>\n<b>\n</a>")
    assert caught.value.line == 3
    with pytest.raises(MessageError, match="empty"):
        parse(b" \n")


@given(st.integers(-(10**10), 10**10))
def test_durations_come_back(seconds):
    duration = timedelta(seconds=seconds)
    assert parse_duration(format_duration(duration)) == duration


def test_a_duration_in_months_is_not_rewritten_as_days():
    month = parse_duration("P1M")
    assert isinstance(month, CalendarDuration) and month == timedelta(days=30)
    assert format_duration(pickle.loads(pickle.dumps(month))) == "P1M"
    assert format_duration(timedelta(weeks=1)) == "P7D"


def test_times_are_written_in_utc():
    sydney = datetime(2030, 6, 3, 22, tzinfo=timezone(timedelta(hours=10)))
    assert format_time(sydney) == "2030-06-03T12:00:00Z"
    assert parse_time("2030-06-03T24:00:00Z") == datetime(2030, 6, 4, tzinfo=UTC)
