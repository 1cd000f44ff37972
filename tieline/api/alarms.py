"""Alarms."""

import re

from gridcore.vocabulary import Alarm
from tieline.api.routing import Call, HttpError, Page, Routes
from tieline.services.alarms import AlarmFilter, alarm_page

route = Routes("/api/v1")


@route("GET /alarms")
async def list_alarms(call: Call, query: AlarmFilter) -> Page[Alarm]:
    """The active alarms, or with `history` or `since` the cleared ones too; the newest first."""
    return Page(*await call.services.core.store.read_long(lambda db: alarm_page(db, query)))


@route("POST /alarms/{alarm_id}/clear")
async def clear_alarm(call: Call, alarm_id: str) -> Alarm:
    """Clear an alarm. One whose cause lasts is raised again."""
    if not re.fullmatch("[0-9]{1,18}", alarm_id):
        raise HttpError(404, "an alarm's id is a number")
    return (await call.services.alarms.clear([int(alarm_id)]))[0]
