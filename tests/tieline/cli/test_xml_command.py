import json

import pytest
from click.testing import CliRunner

from tieline.cli import cli

DEVICE = (
    '<EndDevice xmlns="urn:ieee:std:2030.5:ns">\n<deviceCategory>{}</deviceCategory>'
    "<sFDI>1</sFDI><changedTime>2</changedTime></EndDevice>"
)
POLL = (
    '<oadrPoll xmlns="http://openadr.org/oadr-2.0b/2012/07">'
    '<venID xmlns="http://docs.oasis-open.org/ns/energyinterop/201110">0042</venID></oadrPoll>'
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, category in (("good", "0200"), ("odd", "200"), ("bad", "zz")):
        (tmp_path / name).write_text(DEVICE.format(category))
    (tmp_path / "poll").write_text(POLL)
    return lambda *words, **options: CliRunner().invoke(cli, ["xml", *words], **options)


def test_check_warns_and_exits_0_unless_strict(run):
    result = run("check", "good", "odd", "poll")
    assert result.exit_code == 0
    assert "odd: warning: /EndDevice/deviceCategory, line 2" in result.output
    assert "poll: ok, OadrPoll (OpenADR 2.0b)" in result.output
    assert run("check", "--strict", "odd").exit_code == 1


def test_check_reports_every_file(run):
    result = run("check", "--json", "bad", "absent", ".", "good")
    verdicts = json.loads(result.output)
    assert result.exit_code == 1
    assert [verdict["ok"] for verdict in verdicts] == [False, False, False, True]
    assert verdicts[0]["error"]["path"] == "/EndDevice/deviceCategory"


def test_show_keeps_ids_and_hex_as_strings(run):
    assert json.loads(run("show", "poll").stdout) == {"@type": "OadrPoll", "ven_id": "0042"}
    odd = run("show", "odd")
    assert json.loads(odd.stdout)["device_category"] == "0200"
    assert "warning" in odd.stderr
    assert run("show", "bad").exit_code == 1


def test_convert_goes_to_exi_and_back(run):
    stream = run("convert", "--to", "exi", "good").stdout_bytes
    assert stream.startswith(bytes.fromhex("a030114c"))
    assert run("check", "-", input=stream).exit_code == 0
    assert run("show", "-", input=stream).stdout == run("show", "good").stdout
    back = run("convert", "--to", "xml", "-", input=stream).stdout
    assert back.strip() == DEVICE.format("0200").replace("\n", "")
    assert "ends too early" in run("check", "-", input=stream[:-3]).output
    refused = run("convert", "--to", "exi", "poll")
    assert refused.exit_code == 1 and "OpenADR has no EXI" in refused.stderr
