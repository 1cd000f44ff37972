import json
import subprocess
import sys

import click
import pytest

from gridcore.identity import Identity
from tests.support.headend import tieline
from tests.support.pki import shared_authority
from tieline.cli import cli


def all_commands(command=cli, path="tieline"):
    yield path, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from all_commands(command.get_command(context, name), f"{path} {name}")


def test_every_command_has_help_with_an_example():
    commands = dict(all_commands())
    assert len(commands) > 40
    assert [
        path for path, command in commands.items() if "Example" not in (command.help or "")
    ] == []


@pytest.mark.parametrize("module", ["tieline.cli", "ieee2030_5.client", "openadr.ven"])
def test_the_command_line_and_the_clients_load_nothing_heavy(module):
    heavy = "{'sqlalchemy', 'numpy', 'scipy', 'matplotlib', 'jinja2'}"
    code = f"import sys, {module}; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_an_identity_folder_holds_what_a_client_needs(run, tmp_path):
    device = run("enroll device inverter-1 --pin 111115 --json")
    run("enroll ven 0042 --out ids/ven --key-type rsa")
    identity, ven = Identity.load("inverter-1"), Identity.load("ids/ven")
    assert (identity.url, identity.pin) == ("https://127.0.0.1:8443/dcap", 111115)
    assert (identity.lfdi.hex().upper(), identity.sfdi) == (device["lfdi"], device["sfdi"])
    assert (ven.url, ven.ven_id) == ("https://127.0.0.1:8444/OpenADR2/Simple/2.0b", "ven-0042")
    assert identity.key.stat().st_mode & 0o777 == 0o600
    assert "already enrolled" in run("enroll device inverter-1 --out again", 1)
    assert "already holds" in run("enroll device other --out inverter-1", 1)
    assert not (tmp_path / "again").exists()
    assert Identity.load("inverter-1").lfdi == identity.lfdi
    assert [one["name"] for one in run("devices list --json")] == ["0042", "inverter-1"]


def test_a_certificate_is_revoked_and_replaced(run, tmp_path):
    shared_authority().issue_device("own").write(tmp_path / "own")
    old = run("enroll device meter --cert own/cert.pem --json")
    run("certs revoke own/cert.pem")
    assert run("devices show meter --json")["revoked"] is True
    assert run("devices rekey meter --json")["lfdi"] != old["lfdi"]
    assert run("devices show meter --json")["revoked"] is False
    assert "revoked" in run("enroll device again --cert own/cert.pem", 1)


def test_an_event_is_sent_modified_and_cancelled(run):
    run("enroll device home --group street")
    run("enroll ven shop --group street")
    sent = run("dispatch --to street --start +10m --for 30m --shed 2kW --json")
    assert (sent["reached"], list(sent["unreached"])) == (["shop"], ["home"])
    assert run(f"events modify {sent['id']} --level 2 --for 1h --json")["reached"] == [
        "home",
        "shop",
    ]
    assert "no reply yet" in run(f"events show {sent['id']}")
    run(f"events cancel {sent['id']}")
    (event,) = run("events list --json")
    assert (event["status"], event["revision"], event["duration_s"]) == ("cancelled", 2, 3600)
    assert [entry["action"].split(" ", 1)[1] for entry in run("audit --json")][:3] == [
        "events cancel",
        "events modify",
        "dispatch",
    ]


def test_groups_and_defaults(run):
    run("enroll device home --group north --profile csip-aus")
    run("groups add south --primacy 70")
    run("defaults set --to south --export-limit 1.5kW --import-limit 5kW")
    run("defaults set --to south --import-limit none")
    run("groups move home --to south")
    assert [(g["name"], g["devices"]) for g in run("groups list --json")] == [
        ("north", 0),
        ("south", 1),
    ]
    defaults = run("devices show home --json")["defaults"]
    assert {key: value for key, value in defaults.items() if value is not None} == {
        "export_watts": 1500,
    }
    run("devices remove home")
    assert "No devices yet" in run("devices list")


def test_an_empty_group_is_removed_with_what_was_kept_for_it(run):
    run("enroll ven shop --group north --group south")
    run("defaults set --to south --export-limit 1kW")
    run("programs create peak --to south")
    sent = run("dispatch --to south --for 30m --level 1 --json")
    assert "such as 'shop'" in run("groups remove south", 1)
    run("groups move shop --from north --from south")
    assert f"{sent['id']} is for the group 'south'" in run("groups remove north south", 1)
    assert len(run("groups list --json")) == 2
    run(f"events cancel {sent['id']}")
    run("groups remove north south")
    assert run("groups list --json") == run("programs list --json") == []
    assert "south" not in run("defaults list")
    assert "south" in run(f"events show {sent['id']}")


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("dispatch --to home --for 30m", 2, "Give one of"),
        ("dispatch --to home --for 30 --level 1", 2, "such as 90s"),
        ("dispatch --to home --for 30m --shed 2", 2, "with its unit"),
        ("dispatch --to home --for 30m --shed=-2kW", 2, "0 W or more"),
        ("dispatch --to home --for 30m --level 1 --start tomorrow", 2, "is not a time"),
        ("dispatch --to hom --for 30m --level 1", 1, "did you mean 'home'"),
        ("events show nothing", 1, "tieline events list"),
        ("enroll ven v --pin 111115", 1, "is for IEEE 2030.5"),
        ("enroll device d --lfdi 12", 2, "not an LFDI"),
        ("enroll device d --edition 2020", 1, "2018 or 2023"),
        ("readings home --dir elsewhere", 1, "holds no head-end"),
        ("demo --load absent.csv", 1, "cannot read it"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(run, line, code, cause):
    run("enroll device home")
    assert cause in run(line, code)


ROSTER = (
    "name,kind,group,lfdi\nMüller,device,north;east,\nshop,ven,north,\nmeter,device,,"
    + "AB" * 20
    + "\n"
)


@pytest.mark.parametrize(
    "content",
    [
        ROSTER.encode(),
        ROSTER.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        (
            "Fleet, June\n\n"
            + ROSTER.replace("name,kind", "Name , KIND").replace("ven", "VEN").replace("AB", "ab:")
            + ",,,\n"
        ).encode("utf-8-sig"),
    ],
)
def test_a_roster_as_spreadsheets_save_it(run, tmp_path, content):
    (tmp_path / "fleet.csv").write_bytes(content)
    run("enroll --from fleet.csv")
    found = run("devices list --json")
    assert [(d["name"], d["kind"], d["groups"]) for d in found] == [
        ("Müller", "device", ["north", "east"]),
        ("meter", "device", []),
        ("shop", "ven", ["north"]),
    ]
    assert found[1]["lfdi"] == "AB" * 20
    assert sorted(path.name for path in (tmp_path / "identities").iterdir()) == ["Müller", "shop"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("shop,ven,,", "already enrolled"),
        ("x,inverter,,", "write device, aggregator or ven"),
        ("x,device,,1.23457E+39", "spreadsheet has rounded"),
        ("x,device,," + "AB" * 20, "belongs to 'meter'"),
        ("taken,device,,", "already holds"),
    ],
)
def test_a_bad_row_is_named_by_line_and_nothing_is_imported(run, tmp_path, row, cause):
    run("enroll device first --out identities/taken")
    (tmp_path / "fleet.csv").write_text(ROSTER + "\n" + row)
    refusal = run("enroll --from fleet.csv", 1)
    assert "fleet.csv, line 6: " in refusal
    assert cause in refusal
    assert len(run("devices list --json")) == 1
    assert [path.name for path in (tmp_path / "identities").iterdir()] == ["taken"]


def test_a_name_cannot_lead_out_of_the_identities_folder(run, tmp_path):
    (tmp_path / "fleet.csv").write_text("name,kind\n../escape,device\n")
    run("enroll --from fleet.csv")
    assert [path.name for path in (tmp_path / "identities").iterdir()] == ["%2E.%2Fescape"]


def test_a_name_that_the_locale_cannot_spell_gets_a_folder(tmp_path, monkeypatch):
    (tmp_path / "roster.csv").write_text("name,kind\nZoë,device\n", encoding="utf-8")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    tieline(tmp_path / "data", "enroll", "--from", tmp_path / "roster.csv", "--out", tmp_path)
    assert json.loads((tmp_path / "Zo%C3%AB" / "identity.json").read_bytes())["name"] == "Zoë"


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("dispatch --to home --for 5m --level 2 --key k", 1, "used for another dispatch"),
        ("devices set home target_reduction=amout", 1, "is level or amount"),
        ("devices set home edition=2023", 1, "no option of a device; choose target_reduction"),
        ("enroll ven plant --set signature=required", 1, "choose signatures or reports"),
        ("readings home --quantity powr", 0, "match those options"),
        ("readings home --last 99999999999999999999999", 2, "not in the range"),
        ("backup nowhere/monday.zip", 1, "nowhere/monday.zip: its folder is missing"),
        ("enroll device one --out /proc/one", 1, "/proc/one"),
        ("groups add north --dir mistyped", 0, "Made a new head-end in mistyped"),
    ],
)
def test_a_slip_is_not_passed_over(run, line, code, words):
    run("enroll device home")
    first, again = (run("dispatch --to home --for 5m --level 1 --key k --json") for _ in range(2))
    assert first["id"] == again["id"]
    said = run(line, code)
    assert words in said and ".draft" not in said


@pytest.mark.parametrize("part", ["pki", "tieline.db"])
def test_a_lost_part_of_the_folder_is_not_made_anew(run, tmp_path, part):
    run("enroll device home")
    (tmp_path / "tieline-data" / part).rename(tmp_path / "away")
    assert f"its {part} is gone" in run("enroll device other", 1)
    (tmp_path / "away").rename(tmp_path / "tieline-data" / part)
    assert [one["name"] for one in run("devices list --json")] == ["home"]
