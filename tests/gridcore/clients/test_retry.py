import pytest

from gridcore.clients.retry import Backoff, retry_after

NOON = 1_780_315_200  # Monday 1 June 2026, 12:00:00 UTC
SENT = "Mon, 01 Jun 2026 12:00:00 GMT"


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("120", 120),
        (" 7 ", 7),
        ("0", 0),
        ("86400", 3600),
        pytest.param("9" * 5000, 3600, id="5000-digits"),
        ("Mon, 01 Jun 2026 12:01:30 GMT", 90),
        ("Monday, 01-Jun-26 12:01:30 GMT", 90),
        ("Mon Jun  1 12:01:30 2026", 90),
        ("Mon, 01 Jun 2026 11:00:00 GMT", 0),
        ("Fri, 31 Dec 9999 23:59:59 GMT", 3600),
        ("Mon, 01 Jun 99999999999999999999 12:00:00 GMT", 0),
        ("Mon, 32 Jun 2026 12:00:00 GMT", 0),
        ("-5", 0),
        ("1.5", 0),
        ("²", 0),
        ("soon", 0),
        ("", 0),
    ],
)
def test_retry_after_does_not_depend_on_the_devices_clock(value, seconds):
    for now in (NOON, NOON - 7200, 100_000_000, None):
        assert retry_after({"Retry-After": value, "Date": SENT}, now) == seconds


@pytest.mark.parametrize("date", [{}, {"Date": "today"}])
def test_without_a_date_it_takes_the_time_given(date):
    headers = {"Retry-After": "Mon, 01 Jun 2026 12:01:30 GMT", **date}
    assert retry_after(headers, NOON + 30) == 60
    assert retry_after(headers, NOON, longest=45) == 45
    assert retry_after(headers, None) == 0
    assert retry_after(date, NOON) == 0


def test_the_back_off_doubles_up_to_its_ceiling_and_starts_again():
    backoff = Backoff(2, 20, jitter=0)
    assert [backoff.failed() for _ in range(6)] == [2, 4, 8, 16, 20, 20]
    assert backoff.failed(at_most=5) == 5
    assert backoff.failed(at_least=100, at_most=5) == 100
    assert {backoff.failed() for _ in range(2000)} == {20}
    backoff.reset()
    assert (backoff.failed(), backoff.failures) == (2, 1)


def test_jitter_parts_devices_and_never_passes_the_ceiling():
    pauses = {Backoff(10, 10, seed=device).failed() for device in range(50)}
    assert len(pauses) == 50
    assert 9 <= min(pauses) < max(pauses) <= 10
