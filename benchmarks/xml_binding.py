"""Our readers and writers against lxml's parse and XSD validation of the same message.

Run: python benchmarks/xml_binding.py
Times are process CPU, the median of interleaved rounds.
"""

import statistics
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from lxml import etree

from gridcore.binding import Model
from ieee2030_5 import codec as sep2
from ieee2030_5 import model as s
from openadr import codec as oadr
from openadr import model as o
from schemas import find_xsd

ROUNDS, CALLS = 101, 20
NOW = datetime(2030, 6, 3, 12, tzinfo=UTC)


def controls() -> Model:
    items = [
        s.DERControl(
            href=f"/derp/1/derc/{n}",
            reply_to="/rsps/1/rsp",
            response_required=b"\x03",
            mrid=(n << 32 | 32473).to_bytes(16),
            description=f"Export limit {n}",
            creation_time=1893455400,
            event_status=s.EventStatus(
                current_status=0, date_time=1893455400, potentially_superseded=False
            ),
            interval=s.DateTimeInterval(duration=1800, start=1893456000 + 1800 * n),
            randomize_start=60,
            der_control_base=s.DERControlBase(
                op_mod_energize=True,
                op_mod_max_lim_w=5000,
                op_mod_target_w=s.ActivePower(multiplier=0, value=1500 + n),
            ),
        )
        for n in range(10)
    ]
    return s.DERControlList(href="/derp/1/derc", all=10, results=10, der_control=items)


def report() -> Model:
    step = timedelta(minutes=5)
    intervals = [
        o.Interval(
            dtstart=NOW + n * step,
            duration=step,
            stream_payload_base=[
                o.OadrReportPayload(rid="meter", payload_base=o.PayloadFloat(value=1234.5 + n))
            ],
        )
        for n in range(12)
    ]
    body = o.OadrReport(
        intervals=o.Intervals(interval=intervals),
        report_request_id="rr-1",
        report_specifier_id="usage",
        report_name="TELEMETRY_USAGE",
        created_date_time=NOW,
    )
    return o.OadrUpdateReport(request_id="req-1", oadr_report=[body], ven_id="ven-a")


def measure(jobs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Microseconds per call."""
    samples: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            start = time.process_time()
            for _ in range(CALLS):
                job()
            samples[name].append((time.process_time() - start) / CALLS * 1e6)
    return {name: statistics.median(times) for name, times in samples.items()}


def compare(title: str, model: Model, xsd: str) -> None:
    schema = etree.XMLSchema(file=str(find_xsd(xsd)))
    jobs: dict[str, Callable[[], object]] = {
        "lxml parse + validate": lambda: schema.assertValid(etree.fromstring(xml))
    }
    if xsd == "openadr":
        xml = oadr.write(model)
        jobs |= {"read": lambda: oadr.read(xml), "write": lambda: oadr.write(model)}
        print(f"\n{title}: {len(xml)} bytes")
    else:
        xml, exi = sep2.write(model, xsd), sep2.write(model, xsd, encoding="exi")
        jobs |= {
            "read": lambda: sep2.read(xml),
            "write": lambda: sep2.write(model, xsd),
            "EXI read": lambda: sep2.read(exi, encoding="exi"),
            "EXI write": lambda: sep2.write(model, xsd, encoding="exi"),
        }
        print(f"\n{title}: {len(xml)} bytes, {len(exi)} as EXI")
    times = measure(jobs)
    for name, micros in times.items():
        base = name.removeprefix("EXI ") if "EXI" in name else "lxml parse + validate"
        print(f"  {name:22}{micros:7.0f} µs {micros / times[base]:6.2f} × {base}")


if __name__ == "__main__":
    compare("DERControlList of 10, 2018", controls(), "2018")
    compare("DERControlList of 10, 2023", controls(), "2023")
    compare("oadrUpdateReport of 12", report(), "openadr")
    compare("oadrPoll", o.OadrPoll(ven_id="ven-a"), "openadr")
