"""`in-force`, `backstop`, and a dispatch of several modes."""

import pytest


@pytest.fixture
def run(run):
    run("enroll device roof --group feeder --profile csip-aus --nmi 4102000001")
    run("enroll device plain --group feeder")
    return run


def test_several_modes_go_in_one_dispatch_and_in_force_names_it(run):
    modes = "--export-limit 1.5kW --load-limit 2kW --disconnect --ramp 30s"
    sent = run(f"dispatch --to feeder --for 1h {modes} --json")
    assert [one["type"] for one in sent["instruction"]["actions"]] == [
        *("export_limit", "load_limit", "connect", "ramp")
    ]
    assert (sent["reached"], list(sent["not_sent"])) == (["roof", "plain"], ["plain"])
    now = run("in-force 4102000001 --json")
    said = [now[name] for name in ("export_watts", "import_watts", "load_watts", "connect")]
    assert (said, now["not_sent"]) == ([1500, None, 2000, False], {})
    assert now["sources"]["export"] == {"kind": "dispatch", "id": sent["id"]}
    assert sorted(run("in-force plain --json")["not_sent"]) == ["export", "load"]
    assert "NOT SENT: it has not reported its setMaxW" in run("in-force plain")
    assert [one["export_watts"] for one in run("in-force roof --until +2h --json")] == [1500, None]
    assert run("in-force roof --at -1h --json")["export_watts"] is None


def test_a_preview_sends_nothing_and_both_say_what_outranks(run):
    own = run("dispatch --to roof --for 10m --export-limit 5kW --json")["id"]
    line = "dispatch --to feeder --for 1h --export-limit 0W"
    assert f"Outranked at roof: export by the dispatch {own}" in run(f"{line} --preview")
    assert len(run("events list --json")) == 1
    sent = run(f"{line} --json")
    assert sent["outranked"]["roof"][0]["by"] == {"kind": "dispatch", "id": own}
    assert f"export by the dispatch {own}" in run(f"events show {sent['id']}")


def test_a_backstop_is_started_watched_and_released(run):
    assert "No backstop holds" in run("backstop status")
    started = run("backstop start --to feeder --for 2h --export-limit 500W --json")
    (status,) = run("backstop status --json")
    assert (status["id"], status["not_reached"], status["sent"]) == (started["id"], 1, 1)
    assert "2: 1 not reached, 1 sent, 0 acknowledged, 0 started" in run("backstop status")
    assert run("in-force roof --json")["sources"]["export"]["kind"] == "backstop"
    assert "is released" in run(f"backstop release {started['id']}")
    assert run("in-force roof --json")["export_watts"] is None
    assert run(f"backstop status {started['id']} --json")["status"] == "released"
    assert [one["action"].partition(" ")[2] for one in run("audit --json")[:2]] == [
        *("backstop release", "backstop start")
    ]


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("backstop start --to feeder --for 2h", 2, "Give --export-limit"),
        ("backstop start --to feedr --for 2h --disconnect", 1, "did you mean 'feeder'"),
        ("backstop start --to feeder --for 2h --export-limit -1W", 1, "0 W or more"),
        ("backstop release b0", 1, "no backstop 'b0'"),
        ("dispatch --to roof --for 1h --connect --disconnect", 2, "do not go together"),
        ("dispatch --to roof --for 1h --price 0.3 --shed 1kW", 2, "do not go together"),
        ("dispatch --to roof --for 1h --ramp 10s", 2, "Give one of"),
        ("dispatch --to roof --for 1h --disconnect --ramp 20m", 2, "0 to 655 seconds"),
        ("in-force roof --until -1h", 1, "must end after"),
        ("in-force feeder", 1, "no device named 'feeder'"),
    ],
)
def test_mistakes_name_their_remedy(run, line, code, words):
    assert words in run(line, code)
