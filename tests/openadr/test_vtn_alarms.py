from tests.support import openadr as raw
from tests.support.openadr import raw_ven, tag
from tests.support.openadr_messages import metadata, point, update


def state(start, online, override=False):
    flags = tag("o:oadrOnline", int(online)), tag("o:oadrManualOverride", int(override))
    value = tag("ei:rID", "status"), tag("o:oadrPayloadResourceStatus", *flags)
    period = raw.moment(start), raw.span("x:duration", "PT0S")
    return tag("ei:interval", *period, tag("o:oadrReportPayload", *value))


async def test_a_resources_status_raises_and_clears_its_alarms(tmp_path):
    source = tag("ei:reportDataSource", tag("ei:resourceID", "chiller"))
    offered = point("status", "", "x-resourceStatus", "x-notApplicable", source)
    async with raw_ven(tmp_path) as ven:
        await ven.join()
        asked = await ven.send(metadata(offered, name="METADATA_TELEMETRY_STATUS"))
        states = state("11:00", True), state("11:15", False), state("11:30", True, override=True)
        await ven.send(update(asked["reportRequestID"], *states))
        found = await ven.head_end.alarms.find(history=True)
    assert [
        (one.code, one.resource, f"{one.raised:%R}", one.cleared and f"{one.cleared:%R}")
        for one in found
    ] == [("manual_override", "chiller", "11:30", None), ("offline", "chiller", "11:15", "11:30")]
