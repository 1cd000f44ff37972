"""Sends one device's messages to where the server's links say that they go."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from gridcore.clients.errors import TransportError
from ieee2030_5 import model as m
from ieee2030_5.client.connection import Connection, items_of
from ieee2030_5.client.mirrors import in_dialect
from ieee2030_5.values import bits

# By type: the method, and the link of the DER or else of the EndDevice.
_OF_DER = {
    "DERCapability": "der_capability_link",
    "DERSettings": "der_settings_link",
    "DERStatus": "der_status_link",
    "DERAvailability": "der_availability_link",
    "CurrentDERControls": "current_der_controls_link",
    "DERComponent": "der_component_list_link",
}
_OF_DEVICE = {
    "DeviceInformation": "device_information_link",
    "DeviceStatus": "device_status_link",
    "PowerStatus": "power_status_link",
    "Configuration": "configuration_link",
    "FileStatus": "file_status_link",
    "ConnectionPoint": "connection_point_link",
    "AggregationPriority": "aggregation_priority_link",
    "LogEvent": "log_event_list_link",
    "IPInterface": "ip_interface_list_link",
    "LoadShedAvailability": "load_shed_availability_list_link",
    "FlowReservationRequest": "flow_reservation_request_list_link",
    "ProxiedDevice": "proxied_device_list_link",
    "AggregatedDevice": "aggregated_device_list_link",
}
AS_GIVEN = "as given"  # the route of a mirror that the application made itself
ROUTED = (*_OF_DER, *_OF_DEVICE, "MirrorUsagePoint")


def _status_of_2023(status: m.DERStatus) -> m.DERStatus:
    """That edition has connectStatus in place of the two older fields."""
    new, old = status.connect_status, status.gen_connect_status or status.stor_connect_status
    if old and not new:
        connected, operating = (bits(old.value) >> bit & 1 for bit in (0, 2))
        value = bytes([connected | operating << 1])
        new = m.ConnectStatusType2(date_time=old.date_time, value=value)
    return replace(status, connect_status=new, gen_connect_status=None, stor_connect_status=None)


def _with_decimal_pen(mirror: m.MirrorUsagePoint, pen: int) -> None:
    """CSIP-AUS reads the last eight digits of an mRID as the enterprise number in decimal."""
    named: list[Any] = [mirror, *mirror.mirror_meter_reading]
    for one in named:
        if one.mrid.endswith(pen.to_bytes(4)):
            one.mrid = one.mrid[:-4] + bytes.fromhex(f"{pen:08}"[-8:])


class Publisher:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._der: m.DER | None = None
        self._typed: set[bytes] = set()  # meter readings whose type the server has
        self.mirrors: dict[bytes, str] = {}

    def forget(self) -> None:
        """What it learnt may be void, as after a reset of the server."""
        self._der = None
        self._typed.clear()
        self.mirrors.clear()

    async def deliver(
        self, model: Any, route: str, device: m.EndDevice, root: m.DeviceCapability
    ) -> None:
        name, send = type(model).__name__, self._connection.send
        link: Any = route
        if name == "MirrorUsagePoint":
            link = root.mirror_usage_point_list_link
        elif name in _OF_DER:
            if self._der is None and device.der_list_link:
                ders = await self._connection.get(device.der_list_link, m.DERList)
                self._der = next(iter(items_of(ders)), None)
            link = getattr(self._der, _OF_DER[name], None)
        elif not route:
            link = getattr(device, _OF_DEVICE[name])
        if link is None:
            raise TransportError(f"the server has no link for a {name}", 405)
        if name == "DERStatus" and self._connection.edition == "2023":
            model = _status_of_2023(model)
        if name == "MirrorUsagePoint":
            if route != AS_GIVEN:
                self._adapt(model)
            await self._mirror(link, model)
        elif name == "FlowReservationRequest" and model.request_status.request_status:
            requests = await self._connection.get(link, m.FlowReservationRequestList)
            for old in items_of(requests):
                if old.mrid == model.mrid:
                    await send("PUT", old.href, model)
        else:
            await send("POST" if route or isinstance(link, m.ListLink) else "PUT", link, model)

    def _adapt(self, mirror: m.MirrorUsagePoint) -> None:
        connection = self._connection
        in_dialect(mirror, connection.edition, connection.profile)
        if (connection.profile or "").startswith("csip-aus"):
            _with_decimal_pen(mirror, connection.settings.pen)

    async def _mirror(self, mirrors: m.Link, mirror: m.MirrorUsagePoint) -> None:
        connection, meters = self._connection, mirror.mirror_meter_reading
        if (location := self.mirrors.get(mirror.mrid)) is None:
            types = [replace(one, reading=None, mirror_reading_set=[]) for one in meters]
            declared = replace(mirror, mirror_meter_reading=types)
            location = await connection.send("POST", mirrors, declared)
            if location is None:
                known = items_of(await connection.get(mirrors, m.MirrorUsagePointList))
                location = next((one.href for one in known if one.mrid == mirror.mrid), None)
            if location is None:
                raise TransportError("the server did not say where the mirror is", 502)
            self.mirrors[mirror.mrid] = location
            self._typed.update(one.mrid for one in meters)
        data = [
            replace(one, reading_type=None) if one.mrid in self._typed else one
            for one in meters
            if one.reading or one.mirror_reading_set or one.mrid not in self._typed
        ]
        if data:
            many = m.MirrorMeterReadingList(all=len(data), results=len(data))
            many.mirror_meter_reading = data
            await connection.send("POST", location, many if data[1:] else data[0])
            self._typed.update(one.mrid for one in data)
