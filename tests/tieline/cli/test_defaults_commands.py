from pathlib import Path

import pytest


def defaults(run):
    return {
        audience: {key: value for key, value in limits.items() if value is not None}
        for audience, limits in run("defaults list --json").items()
    }


def test_every_mode_is_set_and_taken_away(run):
    run("enroll device home --profile csip-aus")
    run("defaults set --generation-limit 2kW --load-limit 3kW --disconnect --energize --ramp 30s")
    assert defaults(run)["all"] == {
        "generation_watts": 2000,
        "load_watts": 3000,
        "connect": False,
        "energize": True,
        "ramp_seconds": 30,
    }
    assert "generation limit 2 kW, load limit 3 kW, disconnect" in run("devices show home")
    run("defaults set --load-limit none --ramp none --unset connect --de-energize")
    assert defaults(run)["all"] == {"generation_watts": 2000, "energize": False}
    assert "generation limit 2 kW, de-energize" in run("defaults list")
    for misuse in ("", "--connect --disconnect", "--ramp 1h", "--from x.csv --to home"):
        run(f"defaults set {misuse}", 2)


def test_a_file_sets_its_columns_and_leaves_the_other_modes(run):
    run("enroll device home --profile csip-aus --nmi 4102000001 --group feeder")
    run("enroll ven building --group feeder")
    run("defaults set --to home --import-limit 7kW --disconnect")
    Path("d.csv").write_text("Site;Export W;Connect\n4102000001;1500,5;\nfeeder;0;yes\nall;5000;\n")
    loaded = run("defaults set --from d.csv --json")
    assert (loaded["rows"], loaded["changed"], [*loaded["unreached"]]) == (3, 3, ["building"])
    assert defaults(run) == {
        "all": {"export_watts": 5000},
        "feeder": {"export_watts": 0, "connect": True},
        "home": {"export_watts": 1500.5, "import_watts": 7000},
    }
    assert run("in-force home --json")["export_watts"] == 1500.5
    assert run("defaults set --from d.csv --json")["changed"] == 0


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("hmoe,1,", "did you mean 'home'"),
        ("all,-1,", "0 W or more"),
        ("all,1e12,", "over 1 GW"),
        ("all,1kW,", "not a number"),
        ("all,1,maybe", "neither true nor false"),
        ("4102000001,2,", "earlier row"),
        (",1,", "names no device"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_loaded(run, row, words):
    run("enroll device home --nmi 4102000001")
    Path("d.csv").write_text(f"site,export_w,connect\nhome,1500,\n{row}\n")
    said = run("defaults set --from d.csv", 1)
    assert "line 3" in said and words in said
    assert defaults(run) == {}
