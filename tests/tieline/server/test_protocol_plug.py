"""A third protocol is one module and one line."""

import json
import shutil
import ssl
import urllib.error
import urllib.request

import pytest

from tests.support.environment import ROOT
from tests.support.headend import serving, tieline


def call(folder, url, body=None):
    tls = ssl.create_default_context(cafile=folder / "ca.pem")
    tls.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    direct = urllib.request.ProxyHandler({})
    opener = urllib.request.build_opener(direct, urllib.request.HTTPSHandler(context=tls))
    with opener.open(url, body, timeout=60) as answer:
        return json.load(answer)


def test_a_third_protocol_is_served_beside_the_others(tmp_path, monkeypatch, postgres):
    shutil.copytree(ROOT / "tieline", tmp_path / "tieline")
    shutil.copy(ROOT / "tests" / "support" / "toy_protocol.py", tmp_path)
    listing = tmp_path / "tieline" / "config" / "protocols.py"
    last = '    "openadr.vtn.plugin",\n'
    listing.write_text(listing.read_text().replace(last, last + '    "toy_protocol",\n'))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TIELINE_TOY__PORT", "0")
    data = tmp_path / "data"

    def run(line):
        return json.loads(tieline(data, *line.split(), "--json").stdout)

    with serving(data, "--database", postgres.new_database(), "--workers", 2):
        url = run("enroll ven toy --edition toy-1")["url"]
        assert run("enroll ven plain")["url"] != url
        sent = run("dispatch --to all --for 1h --export-limit 1500W")
        assert sent["reached"] == ["toy", "plain"]
        assert call(tmp_path / "toy", url, b"-1200") == [1500]
        assert [one["value"] for one in run("readings toy")] == [-1200]
        with pytest.raises(urllib.error.HTTPError, match="403"):
            call(tmp_path / "plain", url)
