import re

import pytest

from gridcore.errors import TielineError
from tieline.config import Config, Settings
from tieline.storage.folder import DataFolder


def load(folder, text, environment=None, encoding="utf-8"):
    (folder / "tieline.toml").write_text(text, encoding=encoding)
    return Config.load(folder, environment or {}).settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[server]\n\nsep2_prot = 1",
            "line 3: server.sep2_prot: no such setting; did you mean sep2_port",
        ),
        (
            "[server]\nhost = 'a'\nsep2_port = 70000",
            "line 3: server.sep2_port: expected a whole number <= 65535",
        ),
        (
            "[limits]\n[sep2]\nedition = '2020'",
            'line 3: sep2.edition: choose one of "2018", "2023"',
        ),
        (
            "[readings]\ndelete_after_days = 'soon'",
            "line 2: readings.delete_after_days: expected a whole number, got text in quotes",
        ),
        ("[server]\nhost =\u00a0'a'", "line 2: not valid TOML: Invalid value; retype the no-break"),
        ("[server]\nhost = “a”", "retype the left double quotation mark in column 8"),
        ("[server]\n[sep2]\n[server]", "twice; move these keys into the first table"),
        ("\n[servre]", "line 2: servre: no such setting; did you mean server"),
        ("[server]\ntimezone = 'Mars'", "line 1: server: the timezone 'Mars' is unknown"),
        ("[server]\nsep2_url = 'he.example.net'", "sep2_url must be a whole URL"),
        ("[server]\ncallback_targets = ['10.0.0.0/33']", "'10.0.0.0/33' in callback_targets"),
        ("[server]\ncallback_targets = ['10.0.0.256']", "'10.0.0.256' in callback_targets"),
        ("[limits]\nconnections = 9223372036854775807", "limits.connections: expected a whole"),
        ("[[tls.openadr]]\ncert='a'\n[[tls.openadr]]\ncert=1", "line 4: tls.openadr[2].cert"),
        ("[server]\nhost = 127.0.0.1\n", "line 2: not valid TOML"),
    ],
)
def test_a_bad_setting_is_named_by_key_and_line(tmp_path, text, message):
    with pytest.raises(TielineError, match=re.escape(message)):
        load(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_environment_overrides_the_file(tmp_path, encoding):
    environment = {
        "TIELINE_LIMITS__REQUESTS_PER_SECOND": "5",
        "TIELINE_SERVER__NAMES": "a.example, b.example",
        "TIELINE_OPENADR__VTN_ID": "0042",
        "TIELINE_SEP2__EDITION": "2023",
        "TIELINE_SEP2__STRICT": "true",
        "TIELINE_DIR": "elsewhere",
    }
    settings = load(
        tmp_path, "[limits]\nrequests_per_second = 9\nlist_page = 7", environment, encoding
    )
    assert (settings.limits.requests_per_second, settings.limits.list_page) == (5, 7)
    assert settings.server.names == ("a.example", "b.example")
    assert (settings.openadr.vtn_id, settings.sep2.edition, settings.sep2.strict) == (
        "0042",
        "2023",
        True,
    )


@pytest.mark.parametrize("variable", ["TIELINE_LIMITS__LIST_PAGE", "TIELINE_LIMIT__LIST_PAGE"])
def test_a_bad_variable_is_named(tmp_path, variable):
    with pytest.raises(TielineError, match=variable):
        load(tmp_path, "", {variable: "many"})


def test_the_first_file_shows_the_true_defaults(tmp_path):
    DataFolder(Config.load(tmp_path, {})).complete()
    text = (tmp_path / "tieline.toml").read_text()
    uncommented, count = re.subn(r"(?m)^# (\w+ = )", r"\1", text)
    assert count > 20
    assert load(tmp_path, uncommented) == Settings()
