import asyncio
import json
import sys
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gridcore.clock import SimulatedClock
from gridcore.identity import Identity
from gridcore.telemetry import recording
from gridcore.vocabulary import Reading
from openadr import Event, Interval, Signal
from tests.support.environment import peer_module
from tests.support.headend import NOON, enroll, make_head_end, tieline
from tests.support.openadr import eventually
from tests.support.pki import shared_authority
from tests.support.sep2 import Raw
from tieline.services.readings import ReadingFilter, reading_page

LEVEL = {"to": "all", "duration": "PT30M", "instruction": {"type": "level", "level": 2}}


async def store_readings(head_end, name, quantity, values):
    device, five = await head_end.fleet.device(name), timedelta(minutes=5)
    sent = [
        Reading(quantity=quantity, value=v, start=NOON + i * five, duration=five)
        for i, v in enumerate(values)
    ]
    await head_end.core.store.write(lambda tx: recording.record(tx, device, sent))


async def test_an_identity_from_the_api_connects_until_it_is_revoked(head_end, api, tmp_path):
    made = await api("POST /devices", 201, {"name": "a/b c", "groups": ["street"]})
    (tmp_path / "id").mkdir()
    for name, content in made["identity"].items():
        (tmp_path / "id" / name).write_text(content)
    await api("PUT /devices/a%2Fb%20c/watch", 204)
    await eventually(lambda: head_end.monitor.watched)
    device = Raw(head_end, Identity.load(tmp_path / "id"))
    async with device.session:
        assert (await device.request("GET", "/tm")).status == 200
        await api("POST /certificates/revocations", 204, {"device": "a/b c"})
        assert (await device.request("GET", "/tm")).status == 403
    recorded = (await api("GET /devices/a%2Fb%20c/traffic"))["exchanges"]
    assert [(one["request_line"], one["status"]) for one in recorded] == [
        ("GET /tm", 403),
        ("GET /tm", 200),
    ]
    assert "\n  <currentTime>" in recorded[1]["response"]
    await head_end.monitor.flush()
    assert "is revoked" in (await api("GET /refusals"))["items"][0]["reason"]
    assert (await api("GET /devices/a%2Fb%20c"))["revoked"] is True


async def test_a_client_comes_with_its_own_certificate(api):
    issued = shared_authority().issue_ven("own")
    made = await api(
        "POST /devices",
        201,
        {"name": "own", "kind": "ven", "certificate": issued.credential.chain_pem.decode()},
    )
    assert made["identity"] is None
    assert (await api("GET /devices/own"))["fingerprint"] == issued.identifiers["fingerprint"]


async def test_devices_are_searched_and_paged(api):
    await api(
        "POST /enrolments", 201, {"devices": [{"name": n} for n in ("b%", "a-1", "B-2", "c")]}
    )
    refused = await api("POST /enrolments", 409, {"devices": [{"name": "new"}, {"name": "c"}]})
    assert refused["detail"].startswith("devices[1]: 'c' is already enrolled")
    first = await api("GET /devices?limit=3")
    second = await api("GET /devices", params={"after": first["next"]})
    assert [len(page["items"]) for page in (first, second)] == [3, 1]
    assert second["next"] is None
    for text, names in {
        "b": {"b%", "B-2"},
        "%": {"b%"},
        second["items"][0]["lfdi"].lower(): {"c"},
    }.items():
        assert {
            one["name"] for one in (await api("GET /devices", params={"search": text}))["items"]
        } == names


async def test_a_group_is_removed_once_it_is_empty(api):
    await api("POST /devices", 201, {"name": "home", "groups": ["street"]})
    await api("DELETE /groups/street", 409)
    await api("PUT /devices/home/groups", 204, {"groups": []})
    await api("DELETE /groups/street", 204)
    await api("DELETE /groups/street", 404)


async def test_a_retried_dispatch_is_sent_once(head_end, api):
    await enroll(head_end, "home")
    key = {"headers": {"Idempotency-Key": "k1"}}
    answers = await asyncio.gather(*(api("POST /dispatches", 201, LEVEL, **key) for _ in range(3)))
    assert answers[0] == answers[1] == answers[2]
    await api("POST /dispatches", 409, {**LEVEL, "to": "home"}, **key)
    await api("POST /dispatch-previews", 200, LEVEL)
    (listed,) = (await api("GET /dispatches"))["items"]
    path = f"/dispatches/{listed['dispatch']['id']}"
    assert (await api(f"PATCH {path}", 200, {"duration": "PT1H"}))["dispatch"]["revision"] == 1
    assert (await api(f"POST {path}/cancel"))["status"] == "cancelled"
    assert (await api(f"GET {path}/replies"))["items"] == [
        {"device": "home", "refusal": None, "replies": [], "not_sent": None, "outranked": []}
    ]


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"to": "nobody"}, 404, "no device or group named 'nobody'"),
        ({"duration": "soon"}, 400, "$.duration"),
        ({"start": "2020-01-01T00:00:00Z"}, 422, "which is past"),
        ({"instruction": {"type": "level", "level": 9}}, 400, "0, 1, 2 or 3"),
        ({"instruction": {"type": "shed", "watts": 1}}, 422, "no target can be sent this"),
    ],
)
async def test_a_refusal_is_a_problem_that_names_its_cause(head_end, api, change, status, cause):
    await enroll(head_end, "home")
    answer = await api.client.post("/api/v1/dispatches", json=LEVEL | change)
    problem = await answer.json()
    assert (answer.status, answer.content_type, problem["status"]) == (
        status,
        "application/problem+json",
        status,
    )
    assert cause in problem["detail"]


async def test_readings_are_paged_and_aggregated(tmp_path, database_url):
    async with make_head_end(
        tmp_path, SimulatedClock(NOON), server={"database": database_url}
    ) as head_end:
        await enroll(head_end, "home")
        await store_readings(head_end, "home", "power", [100, 200, 600, 50])
        await store_readings(head_end, "home", "energy", [1, 2, 3, 4])

        async def all_pages(**wanted):
            found, after = [], ""
            while after is not None:
                one = ReadingFilter(after=after, limit=3, **wanted)
                page, after = await head_end.operator.read(
                    lambda db, one=one: reading_page(db, one)
                )
                found += [reading.value for reading in page]
            return found

        assert await all_pages() == [1, 100, 2, 200, 3, 600, 4, 50]
        assert await all_pages(interval=900) == [6, 300, 4, 50]
        assert await all_pages(quantity="power", since=NOON + timedelta(minutes=10)) == [600, 50]


async def test_a_formula_in_a_name_stays_text_in_the_export(head_end, api):
    await enroll(head_end, "=SUM(A1)")
    await store_readings(head_end, "=SUM(A1)", "power", [-1.5])
    assert (await api("GET /readings.csv")).splitlines() == [
        "time,device,quantity,value,unit,duration_s,resource,channel,quality",
        "2030-06-03T12:00:00Z,'=SUM(A1),power,-1.5,W,300,,,good",
    ]


async def test_facts_stream_and_can_be_resumed(head_end, api):
    async def first_event(stream):
        while (block := await stream.content.readuntil(b"\n\n")).startswith(b":"):
            pass
        return dict(line.split(": ", 1) for line in block.decode().strip().splitlines())

    async with api.client.get("/api/v1/facts?kinds=DeviceEnrolled") as stream:
        await enroll(head_end, "a")
        event = await first_event(stream)
    assert (event["event"], json.loads(event["data"])) == ("DeviceEnrolled", {"device": "a"})
    await enroll(head_end, "b")
    async with api.client.get("/api/v1/facts", headers={"Last-Event-ID": event["id"]}) as stream:
        assert json.loads((await first_event(stream))["data"]) == {"device": "b"}


async def test_metrics_are_read_by_prometheus(head_end, api):
    await enroll(head_end, "home", "ven")
    await api("GET /devices/nobody", 404)
    families = text_string_to_metric_families(await (await api.client.get("/metrics")).text())
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert samples["tieline_devices", "ven"] == 1
    assert samples["tieline_requests_total", "console", "404"] == 1


@pytest.mark.timeout(400)
async def test_the_server_keeps_to_its_openapi_document(head_end, first_token, tmp_path):
    peer_module("schemathesis")
    await enroll(head_end, "home")
    # A schema cannot say that a name must exist or a time be ahead, so valid input may be refused.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()", "run"),
        f"{head_end.console_url}/api/v1/openapi.json",
        *("--header", f"Authorization: Bearer {first_token}", "--seed", "1", "--max-examples", "8"),
        *("--exclude-checks", "positive_data_acceptance", "--phases", "examples,coverage,fuzzing"),
        *("--exclude-operation-id", "stream_facts", "--exclude-operation-id", "revoke_token"),
        cwd=tmp_path,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    report, _ = await process.communicate()
    assert process.returncode == 0, report.decode()
    assert head_end.listeners["console"].answered.total() > 300


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"instruction": {"type": "power_factor", "factor": 0.9, "absorbng": True}}, "absorbng"),
        ({"start": "0001-01-01T00:00:00+10:00"}, "which is past"),
        (
            {
                "instruction": {
                    "type": "schedule",
                    "steps": [{"duration": "P999999999D", "action": LEVEL["instruction"]}] * 2,
                }
            },
            "far too long",
        ),
    ],
)
async def test_an_odd_dispatch_is_refused_by_name(head_end, api, change, words):
    await enroll(head_end, "home")
    async with api.client.post("/api/v1/dispatches", json=LEVEL | change) as answer:
        assert answer.status in (400, 422) and words in (await answer.json())["detail"]


async def test_openadr_events_come_in_pages(head_end, api, tmp_path):
    await head_end.enroll("plant", "ven", out=tmp_path / "plant", groups="north")
    hour = timedelta(hours=1)
    signal = Signal(name="SIMPLE", type="level", intervals=(Interval(hour, 1),))
    events = [Event(id=name, start=NOON, duration=hour, signals=(signal,)) for name in "abc"]
    await head_end.openadr.publish(*events, to="north")
    first = await api("GET /openadr/events?limit=2")
    second = await api("GET /openadr/events", params={"after": first["next"]})
    assert [[one["id"] for one in page["items"]] for page in (first, second)] == [["c", "b"], ["a"]]
    assert second["next"] is None


async def test_a_sites_readings_are_told_from_those_of_its_parts(head_end, api):
    await enroll(head_end, "home")
    device = await head_end.fleet.device("home")
    parts = {"": 900, "der": -300}
    sent = [Reading(quantity="power", value=v, start=NOON, resource=r) for r, v in parts.items()]
    await head_end.core.store.write(lambda tx: recording.record(tx, device, sent))

    async def printed(*options):
        line = (head_end.folder.path, "readings", "home", "--csv", *options)
        return await asyncio.to_thread(tieline, *line)

    assert "mix the resources '', 'der'" in (await printed()).stderr
    for resource, watts in parts.items():
        page = await api("GET /readings", params={"resource": resource})
        assert [one["value"] for one in page["items"]] == [watts]
    (_, row) = (await printed("--resource", "")).stdout.splitlines()
    assert ",900," in row
