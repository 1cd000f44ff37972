"""What a DER does under a control, as its own mirrored readings show."""

import math
from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.mock_server import Program
from conformance.sep2.client.reports import watts
from conformance.sep2.documents import Fields, Node
from conformance.sep2.scenarios import limit

_METERED: Mapping[str, Any] = {
    "area": "der",
    "needs": ["der-mirror"],
    "driven": True,
    "seconds": 2 * LONG,
}
_DER_ROLE, _WATTS = 1 << 3, 38
_TOLERANCE = 0.05  # of setMaxW
_LONGEST_AVERAGE = 300


def _outputs(t: Client, since: float) -> list[tuple[float, Node]]:
    """The DER's real power in each reading that began after a moment, without its sign."""
    mirrors = [
        m for m in t.sent("MirrorUsagePoint") if (m.number("roleFlags", 16) or 0) & _DER_ROLE
    ]
    scales = {
        meter["mRID"]: 10.0 ** (meter.number("ReadingType.powerOfTenMultiplier") or 0)
        for mirror in mirrors
        for meter in mirror.below("MirrorMeterReading")
        if meter.number("ReadingType.uom") == _WATTS
    }
    found = []
    for meter in (meter for meter in t.meters() if meter["mRID"] in scales):
        usual = meter.number("MirrorReadingSet.timePeriod.start") or meter.exchange.time
        for one in meter.below("Reading"):
            if (one.number("timePeriod.start") or usual) >= since:
                found.append((abs(one.number("value") or 0) * scales[meter["mRID"]], one))
    return found


async def _holds_output_to(t: Client, modes: Fields, share: float) -> None:
    program, slots = t.assign(Program(100)), math.ceil(2 * _LONGEST_AVERAGE / t.slot) + 2
    await t.following(report=True)
    most, what = watts(await t.put("DERSettings"), "setMaxW"), "mirror its DER's real power"
    free, _ = (await t.awaited(what, lambda: _outputs(t, 0), slots=slots))[-1]
    if free <= (share + 2 * _TOLERANCE) * most:
        t.skip(f"at {free:g} W, the DER produces too little for the control to show")
    event = t.control(program, {**modes, "rampTms": 100}, start := t.soon(), 3600)
    await t.response(event, 2)
    held, reading = (await t.awaited(what, lambda: _outputs(t, start + t.slack), slots=slots))[0]
    text = f"expected at most {share * most:g} W of the setMaxW of {most:g} W, got {held:g} W"
    t.check(held <= (share + _TOLERANCE) * most, text, reading.exchange, reading.mark("value"))
    text = f"expected about {share * most:g} W, as it made {free:g} W before; got {held:g} W"
    t.should(held >= (share - _TOLERANCE) * most, text, reading.exchange, reading.mark("value"))


@case("limited-output", "DER-7", **_METERED)
async def limited(t: Client) -> None:
    """Under opModMaxLimW 1500 the DER's mirrored power is 15 % of setMaxW."""
    await _holds_output_to(t, limit(1500), 0.15)


@case("de-energized", "DER-8", **_METERED)
async def de_energized(t: Client) -> None:
    """Under opModEnergize false the DER's mirrored power is nothing."""
    await _holds_output_to(t, {"opModEnergize": False}, 0)
