"""The tieline-device distribution: docs/device.md."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from datetime import timedelta
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from gridcore.clock import SystemClock
from gridcore.vocabulary import ExportLimit, Level
from tests.support.environment import ROOT
from tests.support.headend import enroll, make_head_end
from tests.support.site import hardware
from tieline.cli import cli
from tieline.config import Settings

FULL = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DEVICE = tomllib.loads((ROOT / "device" / "pyproject.toml").read_text())["project"]
SITE = Path("lib", "python{}.{}".format(*sys.version_info), "site-packages")
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "TIELINE"))}


def build(target, folder, source=ROOT / "device"):
    command = [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder / target]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    return next((folder / target).iterdir())


def needed_by(requirements):
    for requirement in map(Requirement, requirements):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            yield (found := metadata.distribution(requirement.name))
            yield from needed_by(found.requires or ())


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build("wheel", tmp_path_factory.mktemp("built"))


@pytest.fixture(scope="module")
def device(wheel, tmp_path_factory):
    """The command, in an environment of the wheel and links to just the packages that it needs."""
    venv = tmp_path_factory.mktemp("venv")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(venv / SITE)
    for package in needed_by(DEVICE["dependencies"]):
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (venv / SITE / top).exists():
                (venv / SITE / top).symlink_to(package.locate_file(top))
    return [venv / "bin" / "python", "-m", "tieline"]


def run(command, line, folder, **variables):
    words, environment = [*command, *line.split()], ENVIRONMENT | variables
    return subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)


def printed(command, line, folder, **variables):
    done = run(command, line, folder, **variables)
    assert done.returncode == 0, done.stderr
    return done.stdout


async def follow_both_protocols(command, folder):
    async def hears(wanted, *line):
        process = await asyncio.create_subprocess_exec(
            *command, *line, cwd=folder, env=ENVIRONMENT, stdout=-1, stderr=-1
        )
        try:
            async with asyncio.timeout(120):
                while not re.search(wanted, said := await process.stdout.readline()):
                    assert said, await process.stderr.read()
        finally:
            if process.returncode is None:
                process.send_signal(signal.SIGTERM)
            _, errors = await process.communicate()
        assert (process.returncode, b"Traceback" in errors) == (0, False), errors

    async with make_head_end(folder / "head-end") as head_end:
        inverter = await enroll(head_end, "inverter", profile="csip-aus")
        heater = await enroll(head_end, "heater", "ven")
        hour = timedelta(hours=1)
        await head_end.fleet.dispatch(ExportLimit(1500), to="inverter", duration=hour)
        await head_end.fleet.dispatch(Level(2), to="heater", duration=hour)
        limit = rb'op_mod_exp_lim_w=.*"value": 1500'
        await hears(limit, "sep2", "run", "--simulate", "--identity", inverter.folder)
        await hears(rb"(?i)active.*simple", "ven", "run", "--identity", heater.folder)
        async with hardware(SystemClock()) as site:
            given = "--inverter", site.url(1), "--meter", site.url(2), "--identity", inverter.folder
            await hears(rb"export limit 1.5 kW", "site", "run", *given)
        await hears(rb"--inverter sunspec://", "site", "simulate", "--listen", "0")
        for line, answer in (
            (f"sep2 get /dcap --identity {inverter.folder}", "DeviceCapability"),
            (f"certs check {inverter.url} --identity {inverter.folder}", "LFDI"),
        ):
            assert answer in await asyncio.to_thread(printed, command, line, folder)


def test_it_is_released_with_tieline_and_needs_nothing_else():
    for key in ("version", "requires-python", "license", "scripts"):
        assert DEVICE[key] == FULL[key]
    assert set(DEVICE["dependencies"]) < set(FULL["dependencies"])
    assert DEVICE["optional-dependencies"].items() <= FULL["optional-dependencies"].items()


def test_the_sdist_builds_the_same_wheel(wheel, tmp_path):
    with tarfile.open(build("sdist", tmp_path)) as sdist:
        sdist.extractall(tmp_path / "unpacked", filter="data")
    again = build("wheel", tmp_path, next((tmp_path / "unpacked").iterdir()))

    def sources(path):
        with zipfile.ZipFile(path) as archive:
            return {one.filename: one.CRC for one in archive.infolist() if "-" not in one.filename}

    assert sources(again) == sources(wheel)
    assert "ieee2030_5/client/client.py" in sources(wheel)
    assert not [name for name in sources(wheel) if name.endswith(".pyc")]


async def test_both_clients_follow_a_head_end(device, tmp_path):
    await follow_both_protocols(device, tmp_path)


def test_the_certificate_and_xml_commands_work(device, tmp_path):
    assert printed(device, "--version", tmp_path) == f"tieline-device, version {FULL['version']}\n"
    assert "Commands:" in printed(device, "--help", tmp_path)
    issued = json.loads(printed(device, "certs issue device one --json", tmp_path))
    assert issued["lfdi"] in printed(device, "certs show one", tmp_path)
    assert "FAIL" not in printed(device, "certs check one", tmp_path)
    (tmp_path / "edev.xml").write_text(
        '<EndDeviceList xmlns="urn:ieee:std:2030.5:ns" all="0" results="0"/>'
    )
    assert json.loads(printed(device, "xml check --json edev.xml", tmp_path))[0]["ok"]


def test_certificates_have_the_enterprise_number_that_a_head_end_would_give(device, tmp_path):
    importing = "import pathlib; from tieline.cli.enterprise_number import enterprise_number"
    python = [device[0], "-c", f"{importing}; print(enterprise_number(pathlib.Path()))"]
    assert int(printed(python, "", tmp_path)) == Settings().sep2.pen
    (tmp_path / "tieline.toml").write_text("[server]\nworkers = 2\n[sep2]\nstrict = true\npen = 7")
    assert int(printed(python, "", tmp_path)) == 7
    assert int(printed(python, "", tmp_path, TIELINE_SEP2__PEN="8")) == 8


def test_the_libraries_import(device, tmp_path):
    modules = (
        "certs, schemas, gridcore.uplink, ieee2030_5.client, ieee2030_5.discovery, openadr.ven"
    )
    printed([device[0], "-c", f"import {modules}, openadr.signatures"], "", tmp_path)


def test_any_other_command_says_in_one_line_what_to_install(device, tmp_path):
    others = sorted(set(cli.list_commands(None)) - {"certs", "sep2", "site", "ven", "xml"})
    for line in (*others, "certs revoke one", "sep2 publish control.xml", "serve --help"):
        done = run(device, line, tmp_path)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1), done.stderr
        assert done.stderr.endswith("run: pip install .\n")
    assert not [*tmp_path.iterdir()]


def test_both_may_be_installed_at_one_version(device, tmp_path):
    (info := tmp_path / "tieline-0.dist-info").mkdir()  # `python -m` has the folder on its path
    (info / "METADATA").write_text(f"Name: tieline\nVersion: {FULL['version']}\n")
    assert printed(device, "--version", tmp_path) == f"tieline, version {FULL['version']}\n"
    assert "Usage: tieline backup" in printed(device, "backup --help", tmp_path)
    (info / "METADATA").write_text("Name: tieline\nVersion: 1.0.0\n")
    assert "Uninstall both" in run(device, "--version", tmp_path).stderr


@pytest.mark.long  # it installs every dependency afresh, at its newest version
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
async def test_it_follows_a_limit_from_a_small_clean_environment(tmp_path, source):
    from_git = f"git+{ROOT.as_uri()}#subdirectory=device"
    wanted, venv = from_git if source == "git" else build(source, tmp_path), tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
    subprocess.run([*pip, "install", "--quiet", wanted], env=ENVIRONMENT, check=True)
    await follow_both_protocols([venv / "bin" / "tieline"], tmp_path)
    megabytes = sum(path.lstat().st_blocks for path in venv.rglob("*")) * 512 / 1e6
    print(f"{len([*(venv / SITE).glob('*.dist-info')])} packages, {megabytes:.0f} MB")
    assert megabytes < 80
