"""Tieline as users install it: outside the checkout, with none of its files at hand."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
import urllib.request
import zipfile

import pytest

from tests.support.environment import ROOT
from tieline.config import Config
from tieline.server.operator_port import ROUTES

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
DEPLOY = ROOT / "deploy"


def build_wheel(folder):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_file_of_every_package(tmp_path):
    files = {
        str(path.relative_to(ROOT))
        for package in PACKAGES
        for path in (ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(build_wheel(tmp_path)) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == files
    assert {f"{package}/py.typed" for package in PACKAGES} <= files


def test_the_image_is_built_from_every_package():
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert {*PACKAGES, PROJECT["project"]["readme"]} <= set(admitted)


def test_the_containers_environment_is_valid_settings(tmp_path):
    text = (DEPLOY / "Dockerfile").read_text() + (DEPLOY / "compose.yaml").read_text()
    text = re.sub(r"\${\w+:-(.*?)}", r"\1", text)
    server = Config.load(
        tmp_path, dict(re.findall(r"(TIELINE_\w+)[=:] ?(\S+)", text))
    ).settings.server
    assert (server.workers, server.names, server.host) == (2, ("localhost",), "0.0.0.0")
    assert f"EXPOSE {server.sep2_port} {server.openadr_port} {server.console_port}" in text


@pytest.mark.long  # it installs every dependency afresh, at its newest version
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_and_the_console_run_from_a_clean_install(tmp_path, source):
    wanted = build_wheel(tmp_path) if source == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", "--no-compile", wanted], check=True)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "TIELINE"))}
    with subprocess.Popen(
        [programs / "tieline", "demo", "--stay"],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        try:
            link = next(shlex.split(line)[1] for line in demo.stdout if line.startswith("Console"))
            browser = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
            )
            assets = set(re.findall(r'"(/static/.*?)"', browser.open(link).read().decode()))
            pages = [r.path for r in ROUTES if r.is_page and r.method == "GET"]
            paths = [path for path in pages if "{" not in path and path != "/home"]
            assert len(assets) == 3 and len(paths) >= 10
            for path in (*assets, *paths):
                url = link.partition("/sign-in")[0] + path
                with browser.open(url) as page:
                    assert (page.status, page.url) == (200, url)
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert (tmp_path / "tieline-demo" / "feeder.png").exists()
