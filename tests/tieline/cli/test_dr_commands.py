"""`dr`, `events performance` and `settle`, and the ledger's commands."""

from pathlib import Path

SETTINGS = """
[market.events]
[[market.program]]
name = "evening"
hours = [00:00:00, 00:00:00]
"""


def test_a_program_from_enrolment_to_a_cancelled_call(run):
    Path("tieline-data/tieline.toml").write_text(SETTINGS)
    run("enroll ven hall --group street")
    assert "did you mean 'evening'" in run("dr enroll evenin hall --load 1kW", 1)
    assert "is no day" in run("dr enroll evening hall --load 1kW --from June", 2)
    assert "above 0 W" in run("dr enroll evening hall --load 0W", 1)
    run("dr enroll evening street --load 1.5kW --from 2020-01-01")
    assert run("dr opt-out evening hall --on 2020-06-03 --json") == ["hall"]
    call = run("dr call evening --start +1h --for 1h --json")
    assert "1.5 kW" in run("dr show evening") and "00:00-00:00" in run("dr list")
    event = call["sent"]["hall"]
    assert f"{call['id']} of program:evening" in run(f"events show {event}")
    assert "too few like days" in run(f"events performance {event}")
    assert "pays for that event" in run(f"events settle {event} --rate 1", 1)
    run(f"dr cancel {call['id']}")
    assert run(f"events show {event} --json")["status"] == "cancelled"
    assert run("dr leave evening hall --from 2020-01-01 --json") == []
    assert "did you mean 'evening'" in run("dispatch --to hall --for 1h --level 1 --program Evning")
    assert run("market ledger --csv").startswith("at,mechanism,run,device,kind,amount")
    assert run("market statement hall --json")["due"] == "0.00"
