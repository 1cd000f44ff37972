from pathlib import Path

import pytest


def names(run, arguments):
    return [device["name"] for device in run(f"devices list {arguments} --json")]


def test_a_feeder_moves_with_all_that_is_beneath_it(run):
    for line in ("north", "south", "feeder --parent north", "pole --parent feeder"):
        run(f"groups add {line}")
    run("enroll device home --group pole")
    assert (names(run, "--group north"), names(run, "--group south")) == (["home"], [])
    run("groups move feeder --to south")
    assert (names(run, "--group north"), names(run, "--group south")) == ([], ["home"])
    assert run("groups list").splitlines()[1:] == [
        "north     128      0",
        "south     128      1",
        "  feeder  128      1",
        "    pole  128      1",
    ]
    shown = run("devices show home --json")
    assert (shown["groups"], shown["inherited_groups"]) == (["pole"], ["feeder", "south"])
    assert "'pole' is beneath it" in run("groups add south --parent pole", 1)
    assert "did you mean 'south'" in run("groups add new --parent suoth", 1)
    assert "only one parent" in run("groups move feeder --to north --keep", 1)
    assert "has 1 group(s), such as 'feeder'" in run("groups remove south", 1)
    assert run("groups add feeder --parent all --json")["parent"] is None
    run("groups remove south north")
    assert [group["name"] for group in run("groups list --json")] == ["feeder", "pole"]


def test_a_site_is_found_and_addressed_by_its_nmi_and_its_tags(run):
    # 8 is the checksum that AEMO's procedure gives for 2001985732.
    run("enroll device pv --nmi 20019857328 --tag maker=acme --tag phase=a --group street")
    run("enroll device other --tag maker=acme")
    assert run("devices show 2001985732 --json")["tags"] == {"maker": "acme", "phase": "a"}
    assert names(run, "--search 2001985732") == names(run, "--search phase=a") == ["pv"]
    assert run("dispatch --to maker=acme --level 1 --for 1h --json")["reached"] == ["pv", "other"]
    run("defaults set --to 2001985732 --export-limit 0W")
    assert [*run("defaults list --json")] == ["pv"]
    assert [group["name"] for group in run("groups list --json")] == ["street"]
    run("devices set pv --tag maker=zenith --tag phase=")
    run("groups move pv --from street")
    assert run("devices show pv --json")["tags"] == {"maker": "zenith"}
    assert names(run, "--group maker=acme") == ["other"]
    assert "is a tag" in run("groups move pv --to maker=acme", 1)
    run("devices set pv --nmi none")
    assert "no device named" in run("devices show 2001985732", 1)


def test_of_two_devices_on_an_nmi_only_the_controller_stands_for_the_site(run):
    run("enroll device pv --nmi 4102000001")
    run("enroll device battery --nmi 4102000001")
    assert names(run, "--search 4102000001") == ["battery", "pv"]
    assert "--controller" in run("dispatch --to 4102000001 --level 1 --for 1h", 1)
    for name in ("pv", "battery"):
        run(f"devices set {name} --controller")
        assert names(run, "--group 4102000001") == [name]
    assert "'battery' is the controller" in run("enroll device ev --nmi 4102000001 --controller", 1)
    run("devices set battery --nmi 4102000002")
    assert run("devices show battery --json")["controller"] is False


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("enroll device x --nmi 20019857321", 2, "checksum of the NMI 2001985732 is 8"),
        ("enroll device x --nmi 123", 2, "is no NMI"),
        ("enroll device x --tag blue", 2, "KEY=VALUE"),
        ("enroll device x --tag a=1 --tag a=2", 2, "two values"),
        ("enroll device x --controller", 1, "with an NMI"),
        ("enroll aggregator x --nmi 4102000009", 1, "at no site"),
        ("enroll device 4102000001", 1, "NMI of another site"),
        ("enroll device x --group a=b", 1, "names a tag"),
        ("groups add 4102000001", 1, "names a device"),
    ],
)
def test_one_word_never_stands_for_two_things(run, line, code, words):
    run("enroll device home --nmi 4102000001 --tag a=b")
    assert words in run(line, code)
    assert names(run, "") == ["home"]


def test_a_roster_gives_nmis_controllers_and_tags(run):
    roster = "name,kind,NMI,controller,tags\npv,device,qaaavzzzzz,,a=1;b=2\nbox,ven,{},yes,\n"
    Path("fleet.csv").write_text(roster.format("4.102E+09"))
    assert "line 3" in run("enroll --from fleet.csv", 1)
    Path("fleet.csv").write_text(roster.format("QAAAVZZZZZ3"))
    run("enroll --from fleet.csv --tag batch=7")
    assert [(d["nmi"], d["controller"], d["tags"]) for d in run("devices list --json")] == [
        ("QAAAVZZZZZ", True, {"batch": "7"}),
        ("QAAAVZZZZZ", False, {"a": "1", "b": "2", "batch": "7"}),
    ]
