"""What the operator is told of access and enrolment is what happened."""

import asyncio
import json
import ssl
from datetime import timedelta
from types import SimpleNamespace

import aiohttp
import pytest
from click.testing import CliRunner

from certs import Specimens
from gridcore.fleet import ConflictError
from gridcore.pem import pem_of
from gridcore.text import FileError
from gridcore.vocabulary import Level
from tests.support import sep2
from tests.support.headend import enroll
from tests.support.pki import copy_pki
from tests.support.sep2 import eventually
from tieline.cli import cli
from tieline.services.roster import read_roster

HOUR = timedelta(hours=1)
LFDI = "3E4F45AB31EDFE5B67E343E5E4562E31984E23E5"


@pytest.fixture
async def site(tmp_path):
    async with sep2.bench(tmp_path) as site:
        yield site


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if not (tmp_path / "pki").exists():
        copy_pki(tmp_path / "pki")

    def run(line, code=0):
        result = CliRunner().invoke(cli, line.split(), env={"TIELINE_DIR": str(tmp_path)})
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in line and not code else result.output

    return run


async def test_an_aggregator_can_no_longer_act_for_a_revoked_device(site):
    firm = await site.join("firm", "aggregator")
    (edev, lfdi), (other, _) = [await site.managed(n, "firm", i) for i, n in enumerate("ab", 1)]
    await site.fleet.dispatch(Level(1), to="firm", duration=HOUR)
    mirror = await firm.mirror({"uom": 38}, lfdi=lfdi)
    (control,) = await firm.load_controls(edev)

    async def listed():
        return {one["@href"] for one in (*await firm.items("/edev"), *await firm.items("/mup"))}

    assert await listed() == {firm.edev, edev, other, mirror}
    assert "aggregator can no longer act" in await site.operator.revoke(name="a")
    assert await listed() == {firm.edev, other}
    assert (await firm.get("/edev"))["@all"] == "2"
    assert (await firm.get("/dcap"))["EndDeviceListLink/@all"] == "2"
    assert [await firm.status(path) for path in (edev, control["@href"], mirror)] == [404] * 3
    await firm.meter(mirror, 100, 5, expect=404)
    await firm.respond(control, 1, lfdi=lfdi, expect=403)
    assert await site.fleet.readings() == []
    assert len(await firm.load_controls(other)) == 1


async def test_who_is_shut_out_is_not_reached_until_let_in_again(site):
    await site.join("good")
    for name, kind in [("revoked", "device"), ("withdrawn", "device"), ("ven", "ven")]:
        await enroll(site.head_end, name, kind)
    await site.join("firm", "aggregator")
    await site.managed("managed", "firm", 1)
    for name in ("revoked", "ven", "firm"):
        await site.operator.revoke(name=name)
    await site.sep2.set_access("withdrawn", "withdrawn")
    for preview in (True, False):
        sent = await site.fleet.dispatch(Level(1), to="all", duration=HOUR, preview=preview)
        assert sent.reached == ["good"]
        assert {name: why.partition(";")[0] for name, why in sent.unreached.items()} == {
            "revoked": "it is revoked",
            "withdrawn": "the access of withdrawn is withdrawn",
            "ven": "it is revoked",
            "managed": "its aggregator is revoked",
        }
    assert (await site.operator.set_defaults("all", export_watts=0)).keys() == sent.unreached.keys()
    for name in ("revoked", "ven", "firm"):
        await site.operator.rekey(name)
    await site.sep2.set_access("withdrawn", "standard")
    assert (await site.fleet.delivery(sent.id)).unreached == {}


async def test_a_device_behind_an_aggregator_is_issued_no_new_identity(site):
    await site.join("firm", "aggregator")
    _, lfdi = await site.managed("roof", "firm", 1)
    with pytest.raises(ConflictError, match="rekey roof --lfdi"):
        await site.operator.rekey("roof")
    assert (await site.operator.device("roof")).lfdi == lfdi
    await site.operator.rekey("roof", lfdi=bytes.fromhex(LFDI))
    assert (await site.operator.device("roof")).lfdi == LFDI


def presenting_only_itself(site, folder, credential):
    (folder / "leaf.pem").write_bytes(pem_of([credential.certificate]) + credential.key_pem())
    own = SimpleNamespace(cert=folder / "leaf.pem", key=folder / "leaf.pem", lfdi=b"")
    client = site.client(own)

    async def status():
        try:
            return await client.status("/edev")
        except (aiohttp.ClientError, ssl.SSLError):
            return None

    return status


@pytest.mark.parametrize("given_to", ["enroll", "trust"])
async def test_intermediates_that_the_operator_gave_are_used(site, run, tmp_path, given_to):
    maker = Specimens()
    device = maker.of_depth(4)
    issuers, leaf = pem_of(device.chain[1:]), pem_of([device.certificate])
    (tmp_path / "maker.pem").write_bytes(maker.roots + issuers * (given_to == "trust"))
    (tmp_path / "device.pem").write_bytes(leaf + issuers * (given_to == "enroll"))
    await asyncio.to_thread(run, "certs trust maker.pem")
    await asyncio.to_thread(run, "enroll device roof --cert device.pem")
    assert await eventually(presenting_only_itself(site, tmp_path, device)) == 200
    await asyncio.to_thread(run, "certs trust maker.pem --remove")
    assert site.head_end.folder.authority.intermediates() == []


async def test_a_kept_intermediate_does_not_hide_a_flaw_above_it(site, run, tmp_path, caplog):
    maker = Specimens()
    device = maker.too_deep()
    (tmp_path / "maker.pem").write_bytes(maker.roots + pem_of(device.chain[1:]))
    await asyncio.to_thread(run, "certs trust maker.pem")
    status = presenting_only_itself(site, tmp_path, device)

    async def judged():
        assert await status() != 200
        return "5 certificates deep" in caplog.text

    await eventually(judged)


@pytest.mark.parametrize(
    ("title", "value", "problem"),
    [
        ("LFDI (hex)", LFDI, "If it is the `lfdi`"),
        ("InverterLFDI", LFDI, "If it is the `lfdi`"),
        ("LDFI", LFDI, "If it is the `lfdi`"),
        ("Identifier", LFDI, "seems to identify the client"),
        ("SFDI", "167261211391", "seems to identify the client"),
        ("Certificate file", "roof.pem", "seems to identify the client"),
        ("Finger print", "00:" * 9 + "00", "If it is the `fingerprint`"),
        ("Group name", "north", "If it is the `group`"),
        ("Agregator", "firm", "If it is the `aggregator`"),
        ("PIN code", "111115", "If it is the `pin`"),
    ],
)
def test_a_column_that_is_nearly_known_is_refused(tmp_path, title, value, problem):
    (tmp_path / "fleet.csv").write_text(f"name,kind,{title}\nroof,device,{value}\n")
    with pytest.raises(FileError, match=problem):
        read_roster(tmp_path / "fleet.csv", tmp_path, {})


def test_a_device_lfdi_is_enrolled_and_other_columns_are_passed_over(run, tmp_path):
    titles = "Name,Type,Device LFDI,NMI,Notes,Installer name,Shipping,Location,Model,Phone,Serial"
    (tmp_path / "fleet.csv").write_text(f"{titles}\nroof,device,{LFDI},4102000001{',x' * 7}\n")
    assert [one["lfdi"] for one in run("enroll --from fleet.csv --json")] == [LFDI]


def test_each_to_of_a_dispatch_counts_and_other_repeats_are_refused(run):
    for name in "ab":
        run(f"enroll device {name}")
    line = "dispatch --to a --to b --for 1h --level 1 --key k --json"
    sent = run(line)
    assert [one["reached"] for one in sent] == [["a"], ["b"]]
    assert [one["id"] for one in run(line)] == [one["id"] for one in sent]
    assert "no device or group" in run("dispatch --to a --to c --for 1h --level 2", 1)
    assert len(run("events list --json")) == 2
    assert run("dispatch --to a --for 1h --for 1h --level 1 --json")["reached"] == ["a"]
    assert "--level is given 2 times" in run("dispatch --to a --for 1h --level 1 --level=2", 2)
    assert "--to is given 2 times" in run("defaults set --to a --to b --export-limit 0W", 2)
    assert run("defaults list --json") in ([], {})
