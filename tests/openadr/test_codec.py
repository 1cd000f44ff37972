import re
from datetime import UTC, datetime, timedelta

import pytest
from lxml import etree

from gridcore.binding import parse
from openadr import codec
from openadr import model as m
from openadr.codec import MessageError
from tests.support.environment import shared
from tests.support.xsd import assert_valid_openadr


def sample(name):
    return shared(f"samples/openadr/{name}.xml").read_bytes()


def read(name):
    return codec.read(sample(name)).model


def event(name):
    return read(name).oadr_event[0].ei_event


def test_samples_are_read_or_refused_as_indexed():
    index = shared("samples/openadr/README.md").read_text()
    rows = re.findall(r"^\| `(.+)\.xml` \|[^|]*\| (yes|no)", index, re.MULTILINE)
    assert len(rows) == len(list(shared("samples/openadr").glob("*.xml")))
    for name, valid in rows:
        if valid == "no":
            with pytest.raises(MessageError):
                read(name)
            continue
        message = codec.read(sample(name))
        assert bool(message.warnings) == (name == "event-time-no-zone")
        message.model.schema_version = "2.0b"
        assert codec.read(codec.write(message.model)).model == message.model


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("registration-wrong-order", "oadrVenName, line 9"),
        ("event-week-duration", "duration, line 29"),
        ("event-signal-type-misspelt", "signalType, line 44.*x-loadControlCapacity"),
        ("poll-unqualified-version", "schemaVersion needs the namespace http://docs.oasis"),
        ("request-event-profile-a", "is an OpenADR 2.0a message"),
        ("poll-signature-last", "/oadrPayload/Signature"),
    ],
)
def test_a_refusal_names_the_element(name, said):
    with pytest.raises(MessageError, match=said):
        read(name)


@pytest.mark.rule("OADR-1")
def test_times_and_durations_in_all_their_spellings():
    start = datetime(2030, 6, 3, 14, tzinfo=UTC)
    for name in ("event-time-spellings", "event-time-no-zone"):
        assert event(name).ei_active_period.properties.dtstart == start
    assert event("event-time-spellings").event_descriptor.created_date_time.microsecond == 123456
    spelt = event("event-duration-spellings")
    period = spelt.ei_active_period.properties
    lengths = period.duration, period.x_ei_notification, period.x_ei_ramp_up
    assert [length.total_seconds() for length in lengths] == [7200, 0, -300]
    assert period.tolerance.tolerate.startafter == timedelta(0)
    assert [
        (part.duration.total_seconds(), part.stream_payload_base[0].payload_base.value)
        for part in spelt.ei_event_signals.ei_event_signal[0].intervals.interval
    ] == [(3600, 1), (1800, 0), (1800, 2)]


def test_samples_have_the_values_that_they_mean():
    ids = codec.to_json(read("registration-numeric-ids"))
    assert (ids["registration_id"], ids["ven_id"], ids["vtn_id"]) == ("52e4", "0042", "1.2.3")
    assert read("created-report-one-pending").oadr_pending_reports.report_request_id == ["rr-only"]
    sparse = read("register-report-sparse").oadr_report[0].oadr_report_description[0]
    assert sparse.item_base == m.EnergyReal(si_scale_code="k")
    custom = read("register-report-custom-unit").oadr_report[0].oadr_report_description[0]
    assert custom.item_base.item_units == "stage"
    bare = codec.read(sample("response-no-envelope"))
    assert (bare.name, bare.enveloped) == ("oadrResponse", False)
    assert bare.model.ei_response.response_code == "463"


def test_an_element_is_read_without_being_changed():
    root = parse(sample("poll-signed"))
    before = etree.tostring(root)
    message = codec.read(root, expect=m.OadrPoll)
    assert (message.model.ven_id, message.signed) == ("ven-a", True)
    assert etree.tostring(root) == before


def test_the_envelope_and_version_are_always_written():
    poll = m.OadrPoll(ven_id="a<b")
    data = codec.write(poll, signed_object_id="signed")
    assert_valid_openadr(data)
    assert parse(data)[0].get(f"{{{codec.NAMESPACE}}}Id") == "signed"
    assert codec.read(data).model == m.OadrPoll(ven_id="a<b", schema_version="2.0b")
    assert poll.schema_version is None
    with pytest.raises(MessageError, match="OadrResponse is expected here, not oadrPoll"):
        codec.read(data, expect=m.OadrResponse)


def report(**changes):
    fields = {
        "report_request_id": "r",
        "report_specifier_id": "s",
        "created_date_time": datetime(2030, 1, 1, tzinfo=UTC),
    }
    return m.OadrUpdateReport(request_id="q", oadr_report=[m.OadrReport(**fields | changes)])


def described(item):
    description = m.OadrReportDescription(
        rid="r", report_type="usage", reading_type="Direct Read", item_base=item
    )
    return report(oadr_report_description=[description])


def test_each_currency_element_keeps_its_name():
    price = m.CurrencyPerKWh(
        item_description="currencyPerKWh", item_units="AUD", si_scale_code="none"
    )
    data = codec.write(described(price))
    assert b"<oadr:currencyPerKWh>" in data
    assert codec.read(data).model.oadr_report == described(price).oadr_report


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (report(created_date_time=datetime.fromisoformat("2030-01-01")), "has no time zone"),
        (report(duration=timedelta(seconds=1.5)), "duration: .* fraction of a second"),
        (report(report_name="USAGE"), "reportName: 'USAGE' is not one of .* x-"),
        (report(intervals=m.Intervals()), "interval: needs at least 1"),
        (described(m.EnergyReal(item_units="kWh", si_scale_code="k")), "must be 'Wh'"),
        (described(m.ItemBase()), "ItemBase cannot stand here"),
        (m.EiTarget(), "not an OpenADR payload"),
    ],
)
def test_what_would_not_validate_is_not_written(model, said):
    with pytest.raises(MessageError, match=said):
        codec.write(model)
