import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.codec import MessageError
from tests.support.environment import shared
from tests.support.xsd import assert_valid_sep2

NS = 'xmlns="urn:ieee:std:2030.5:ns"'


def sample(name):
    return shared(f"samples/ieee2030_5/{name}.xml").read_bytes()


def watts(power):
    return power.value * 10**power.multiplier


def default_control(**modes):
    return m.DefaultDERControl(mrid=b"\x01", der_control_base=m.DERControlBase(**modes))


def indexed():
    index = shared("samples/ieee2030_5/README.md").read_text()
    return re.findall(r"\|`(.+)\.xml`\|.*\*\*(Accept|Warn|Refuse)\.\*\*", index)


def test_samples_are_accepted_warned_of_or_refused_as_indexed():
    assert len(indexed()) == len(list(shared("samples/ieee2030_5").glob("*.xml")))
    for name, expected in indexed():
        outcomes = []
        for strict in (False, True):
            try:
                message = codec.read(sample(name), strict=strict)
            except MessageError:
                outcomes.append("Refuse")
            else:
                outcomes.append("Warn" if message.warnings else "Accept")
                again = codec.read(codec.write(message.model, 2018, message.profile), strict=True)
                assert again.model == message.model
        assert outcomes == [expected, expected.replace("Warn", "Refuse")], name


@pytest.mark.rule("TYPE-3", "TYPE-5", "TYPE-8", "AUS-1", "AUS-2")
def test_samples_have_the_values_that_they_mean():
    def read(name):
        return codec.read(sample(name)).model

    device = read("end-device-lower-case-lfdi")
    assert b"5AC3E19B7D20F4468BA1C0DE92F3577E0B6D48A2" in codec.write(device)
    assert read("end-device-odd-hex").device_category == b"\x02\x00"
    assert int.from_bytes(read("der-status-hex-bitmaps").alarm_status) == 0x10
    limits = read("control-limit-other-prefix").der_control_base
    assert watts(limits.op_mod_imp_lim_w) == pytest.approx(1234.5)
    assert watts(limits.op_mod_exp_lim_w) == 50_000
    first = read("default-control-extension-first").der_control_base
    assert (first.op_mod_energize, watts(first.op_mod_exp_lim_w)) == (True, 0)
    for name in ("default-control-aus-1-1", "default-control-aus-1-3"):
        assert watts(read(name).der_control_base.op_mod_exp_lim_w) == 1500
    reading = read("mirror-reading-out-of-order").reading
    assert (reading.value, reading.time_period.duration) == (7_310_558_204, 300)
    counted = read("mirror-list-no-counts")
    assert counted.all == counted.results == len(counted.mirror_meter_reading) > 0
    assert (read("reading-no-tier").value, read("reading-no-tier").tou_tier) == (0, None)


@pytest.mark.rule("TYPE-4", "AUS-3")
@pytest.mark.parametrize(
    ("name", "profile", "named"),
    [
        ("der-status-fractional-time", None, "readingTime, line 2"),
        ("control-limit-overflow", None, "opModExpLimW/value, line 12"),
        ("der-settings-draft-namespace", None, "http://ieee.org/2030.5.*urn:ieee:std:2030.5:ns"),
        ("der-capability-no-doe-modes", "csip-aus", "doeModesSupported is missing"),
    ],
)
def test_a_refusal_names_the_element(name, profile, named):
    with pytest.raises(MessageError, match=named):
        codec.read(sample(name), profile=profile)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_any_legal_spelling_reads_the_same(encoding):
    text = (
        f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?><!-- c -->\r\n'
        '<s:DefaultDERControl xmlns:s="urn:ieee:std:2030.5:ns"><?pi?>\r\n'
        "<s:mRID> 0<!-- c -->a </s:mRID><s:description><![CDATA[é]]>&amp;</s:description>"
        "<s:DERControlBase><s:opModConnect>1</s:opModConnect><s:rampTms>+007</s:rampTms>"
        "</s:DERControlBase></s:DefaultDERControl>"
    )
    expected = default_control(op_mod_connect=True, ramp_tms=7)
    expected.mrid, expected.description = b"\x0a", "é&"
    assert codec.read(text.encode(encoding), strict=True).model == expected


def test_a_foreign_element_is_skipped_but_a_misspelt_one_is_refused():
    def error(extra):
        return f"<Error {NS}><reasonCode>1</reasonCode>\n{extra}</Error>".encode()

    message = codec.read(error('<x:a xmlns:x="urn:x"/>'))
    assert message.model == m.Error(reason_code=1)
    assert [(w.path, w.line) for w in message.warnings] == [("/Error/a", 2)]
    with pytest.raises(MessageError, match="/Error/reasoncode, line 2"):
        codec.read(error("<reasoncode>2</reasoncode>"))
    with pytest.raises(MessageError, match="EndDevice is expected"):
        codec.read(error(""), expect=m.EndDevice)


@pytest.mark.rule("ED-1", "AUS-1", "AUS-5")
@pytest.mark.parametrize("edition", codec.EDITIONS)
@pytest.mark.parametrize("profile", [None, *codec.PROFILES])
def test_fields_of_other_editions_and_profiles_are_left_out(edition, profile):
    power = m.ActivePower(multiplier=0, value=1)
    control = default_control(
        op_mod_island_permit=True, op_mod_exp_lim_w=power, op_mod_storage_target_w=power
    )
    data = codec.write(control, edition, profile)
    assert_valid_sep2(data, edition, profile)
    assert (b'schemaVer="2.2"' in data) == (edition == "2023")
    message = codec.read(data, strict=True)
    assert (message.edition, message.profile) == (edition, profile)
    assert message.model == default_control(
        op_mod_island_permit=True if edition == "2023" else None,
        op_mod_exp_lim_w=power if profile else None,
        op_mod_storage_target_w=power if profile == "csip-aus-storage" else None,
    )


@pytest.mark.rule("ED-6")
def test_a_disabled_mode_never_becomes_an_active_one():
    control = default_control(
        op_mod_max_lim_w=m.PerCentControlType(value=5000, disabled=True),
        op_mod_target_w=m.ActivePowerControlType(multiplier=0, value=9, disabled=True),
        op_mod_fixed_w=m.SignedPerCentControlType(value=-1, disabled=False),
    )
    assert codec.read(codec.write(control, 2018)).model == default_control(op_mod_fixed_w=-1)
    unlabelled = codec.write(control, 2023).replace(b' schemaVer="2.2"', b"")
    for strict in (False, True):
        message = codec.read(unlabelled, strict=strict)
        assert (message.model, message.edition, message.warnings) == (control, "2023", [])
    with pytest.raises(MessageError, match="disabled"):
        codec.read(unlabelled, strict=True, edition=2018)


def test_a_fault_in_an_unlabelled_2023_message_is_the_one_named():
    data = codec.write(default_control(op_mod_island_permit=True, ramp_tms=7), 2023)
    with pytest.raises(MessageError, match="rampTms"):
        codec.read(data.replace(b' schemaVer="2.2"', b"").replace(b">7<", b">x<"))


@pytest.mark.parametrize("edition", codec.EDITIONS)
def test_a_notification_names_the_type_of_its_resource(edition):
    notification = m.Notification(
        subscribed_resource="/derc",
        resource=m.DERControlList(href="/derc", all=0, results=0),
        status=0,
        subscription_uri="https://example.org/sub/1",
    )
    data = codec.write(notification, edition)
    assert b'<Resource xsi:type="DERControlList"' in data
    assert codec.read(data).model == notification


@pytest.mark.rule("AUS-4")
@pytest.mark.parametrize("edition", codec.EDITIONS)
def test_a_connection_point_needs_the_profile(edition):
    point = m.ConnectionPoint(href="/cp", connection_point_id="4102000000")
    assert codec.read(codec.write(point, edition, "csip-aus")).model == point
    with pytest.raises(MessageError, match="ConnectionPoint is not a message of"):
        codec.write(point, edition)


@pytest.mark.rule("TYPE-5", "TYPE-7")
@pytest.mark.parametrize(
    ("model", "said"),
    [
        (
            default_control(op_mod_target_w=m.ActivePower(multiplier=0, value=50_000)),
            "/DefaultDERControl/DERControlBase/opModTargetW/value: 50000 is above .* 32767",
        ),
        (default_control(ramp_tms=1.5), "rampTms: needs int, not 1.5"),
        (default_control(op_mod_target_w=1500), "opModTargetW: needs ActivePower"),
        (m.DERProgram(mrid=bytes(17), primacy=0), "mRID: .* has 17 bytes; 16 fit"),
        (m.DERProgram(mrid="01", primacy=0), "mRID: needs bytes"),
        (m.DERProgram(mrid=b"", primacy=None), "primacy: is required"),
        (m.DERProgram(mrid=b"", primacy=0, description="x" * 33), "33 characters; 32 fit"),
        (m.DERProgram(mrid=b"", primacy=0, description="\0"), "cannot carry"),
        (m.DERProgram(mrid=b"", primacy=0, href="%"), "@href: '%' is not a URI"),
        (m.DERControlList(all=0, results=0, der_control=None), "needs a list"),
        (m.ProxiedDeviceList(all=0, results=0), "not a message of IEEE 2030.5-2018"),
    ],
)
def test_what_would_not_validate_is_not_written(model, said):
    with pytest.raises(MessageError, match=said):
        codec.write(model)


@given(st.text(max_size=32), st.text("a:/?#[]@%1 .é\n", max_size=8))
def test_any_text_is_carried_or_refused(description, href):
    program = m.DERProgram(mrid=b"", primacy=0, description=description, href=href)
    for encoding in ("xml", "exi"):
        try:
            data = codec.write(program, encoding=encoding)
        except MessageError as error:
            assert error.path.endswith(("/description", "/@href"))
        else:
            assert codec.read(data, encoding=encoding).model.description == description


def test_json_takes_the_standards_names_and_explains_mistakes():
    data = {"@type": "DERProgram", "mRID": "0a", "primacy": 1}
    program = codec.from_json(data)
    assert codec.to_json(program) == {"@type": "DERProgram", "mrid": "0A", "primacy": 1}
    for change, said in [
        ({"primacey": 1}, "did you mean primacy"),
        ({"primacy": True}, "/DERProgram/primacy: needs a whole number"),
        ({"mRID": 10}, "needs a string of hex digits"),
        ({"primacy": None}, "primacy is missing"),
        ({"@type": "TimeType"}, "is not a kind of"),
    ]:
        with pytest.raises(MessageError, match=said):
            codec.from_json(data | change)


def test_only_the_function_sets_in_use_are_loaded():
    program = (
        "import sys; from ieee2030_5 import codec, model as m;"
        "from openadr import codec as o, model;"
        "codec.write(m.Error(reason_code=0)); o.write(model.OadrPoll(ven_id='v'));"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "ieee2030_5.model.common" in loaded
    assert not {"ieee2030_5.model.billing", "openadr.model.green_button", "schemas"} & {*loaded}


def test_exi_that_stands_for_too_much_is_refused():
    data = codec.write(m.DERProgram(mrid=b"", primacy=0), encoding="exi")
    with pytest.raises(MessageError, match="50 bytes"):
        codec.read(data, encoding="exi", max_size=50)
