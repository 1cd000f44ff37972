import json

import pytest
from click.testing import CliRunner

from tests.support.pki import copy_pki
from tieline.cli import cli


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy_pki(tmp_path / "tieline-data" / "pki")

    def run(line, code=0):
        result = CliRunner().invoke(cli, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in line and not code else result.output

    return run
