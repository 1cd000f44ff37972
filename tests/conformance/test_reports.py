"""The command as a vendor uses it, and its reports, also of a target that means harm."""

import json
import tomllib

import pytest
from click.testing import CliRunner
from lxml import etree

from conformance import Capabilities, tls, write_reports
from conformance.http import listening
from gridcore.identity import Identity
from tests.support.browser import open_page
from tests.support.conformance import run
from tests.support.environment import free_port
from tests.support.headend import serving, tieline
from tests.support.pki import copy_pki
from tieline.cli import cli

SCRIPT = "</pre><script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"


def invoke(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@pytest.fixture
def identity(tmp_path):
    copy_pki(tmp_path / "pki")
    assert invoke("certs", "issue", "device", "me", "--out", tmp_path / "me", "--dir", tmp_path)
    return Identity.load(tmp_path / "me")


def test_from_the_command_line_with_tielines_driver(tmp_path):
    with serving(tmp_path):
        tieline(tmp_path, "enroll", "device", "inverter", "--out", tmp_path / "inverter")
        url, out = Identity.load(tmp_path / "inverter").url, tmp_path / "report"
        done = tieline(
            tmp_path,
            *("conformance", "run", "sep2-server", url, "--identity", tmp_path / "inverter"),
            *("--only", "BASIC-010", "--driver", "tieline", "--report", out),
        )
    assert done.stdout.startswith("3 pass, 0 fail")
    assert "[2/3] pass           BASIC-010" in done.stderr
    cases = json.loads((out / "report.json").read_text())["cases"]
    assert [(one["id"], one["verdict"]) for one in cases if "EVT-3" in one["rules"]] == [
        ("BASIC-010", "pass")
    ]


def test_a_failure_exits_with_1_and_a_misuse_with_2(identity):
    line = ["conformance", "run", "sep2-server", f"https://127.0.0.1:{free_port()}/dcap"]
    failed = invoke(*line, "--identity", identity.folder, "--json")
    assert (failed.exit_code, json.loads(failed.stdout)["counts"]["pass"]) == (1, 0)
    assert invoke(*line).exit_code == invoke("conformance", "run", "sep3").exit_code == 2
    assert invoke("conformance", "run", "ven", line[-1]).exit_code == 2
    told = invoke(*line, "--identity", identity.folder).stdout
    assert told.startswith("Failed COMM-002  HTTP-5: GET /dcap: expected 200, got no answer")
    refused = invoke(*line, "--identity", identity.folder, "--set", "profil=csip")
    assert "Did you mean profile?" in refused.stderr
    for listen in ("0.0.0.0:8443", "8443"):
        assert invoke(*line, "--identity", identity.folder, "--listen", listen).exit_code == 2


def test_the_list_and_the_capability_file(tmp_path):
    rows = {
        r["rule"]: r
        for r in json.loads(invoke("conformance", "list", "sep2-client", "--json").stdout)
    }
    assert (rows["EVT-16"]["status"], rows["EVT-16"]["cases"]) == ("covered", ["expired"])
    assert rows["DRLC-5"]["status"] == "not visible"
    text = invoke("conformance", "list", "sep2-client", "--capabilities").stdout
    (path := tmp_path / "product.toml").write_text(text, encoding="utf-16")
    assert Capabilities.load(path).supports == tomllib.loads(text)["supports"]


@pytest.mark.parametrize("suite", ["sep2-server", "vtn", "ven"])
def test_each_rule_is_listed_as_covered_or_not_visible(suite):
    rows = json.loads(invoke("conformance", "list", suite, "--json").stdout)
    assert {row["status"] for row in rows} == {"covered", "not visible"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[supports]\npull = true\npush = "no"', "line 3: supports.push: expected true or false"),
        ("[settings]\nskew = 1\nping = [1]", "line 3: settings.ping: expected a single value"),
        ('[settings]\nkey_type = "dsa"', "key_type is ecc or rsa, not 'dsa'"),
        ("[supports]\nxmpp_ping = true", "Did you mean xmpp-ping?"),
    ],
)
def test_a_mistake_in_the_capability_file_is_named(tmp_path, text, said):
    (path := tmp_path / "product.toml").write_text(text)
    assert said in invoke("conformance", "run", "ven", "--capabilities", path).stderr


def test_a_setting_of_yes_or_no_may_be_written_as_true_or_false(tmp_path):
    (path := tmp_path / "product.toml").write_text("[settings]\nsign = true\nskew = 0")
    assert Capabilities.load(path).settings == {"sign": "yes", "skew": "0"}


def test_an_outside_root_is_trusted_and_removed(identity, tmp_path):
    trusted = tmp_path / "pki" / "trusted"
    assert invoke("certs", "trust", identity.ca, "--dir", tmp_path).exit_code == 0
    assert list(trusted.iterdir())
    assert invoke("certs", "trust", "--remove", identity.ca, "--dir", tmp_path).exit_code == 0
    assert not list(trusted.iterdir())
    assert "holds no root" in invoke("certs", "trust", identity.cert, "--dir", tmp_path).stderr


async def test_hostile_text_stays_text_and_the_offending_element_is_marked(identity, tmp_path):
    escaped = SCRIPT.replace("<", "&lt;")
    bodies = {
        "/dcap": '<DeviceCapability {}><TimeLink href="/tm"/><SelfDeviceLink href="/me"/>'
        "</DeviceCapability>",
        "/tm": "<Time {}><currentTime>1</currentTime><dstEndTime>0</dstEndTime><dstOffset>0"
        f"</dstOffset><dstStartTime>0</dstStartTime><quality>{escaped}</quality>"
        "<tzOffset>0</tzOffset></Time>",
        "/me": f"\x00\x1b[31m{SCRIPT}",
    }

    async def answer(exchange):
        body = bodies[exchange.path].format('xmlns="urn:ieee:std:2030.5:ns"')
        return 200, {"Content-Type": "application/sep+xml", "Server": SCRIPT}, body.encode()

    context = tls.server_context([identity.credential], None)
    async with listening(answer, context, "127.0.0.1") as target:
        only, url = ("CORE-005", "self-device"), f"{target.url}/dcap"
        report = await run("sep2-server", *only, url=url, identities=[identity.folder])
    write_reports(report, out := tmp_path / "report")

    junit = etree.parse(out / "junit.xml")
    assert junit.xpath("//testcase[failure]/@name") == ["schema", "CORE-005", "self-device"]
    async with open_page(viewport={"width": 400, "height": 800}) as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        await page.goto((out / "report.html").as_uri())
        assert await page.title() == "IEEE 2030.5 server: conformance report"
        assert await page.locator("script, img").count() == 0
        assert SCRIPT in await page.locator("#self-device pre").last.inner_text()
        for case in ("#CORE-005", "#schema"):
            marked = await page.locator(f"{case} mark").first.inner_text()
            assert marked.strip().startswith("<quality>")
        assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert (len(asked), page.problems) == (1, [])
