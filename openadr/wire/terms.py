"""Targets and units on the wire."""

import json
from decimal import Decimal
from typing import Any

from openadr import codec
from openadr import model as m
from openadr.terms import Item, Target, Unit

_CLASSES: dict[Item, Any] = {
    "powerReal": m.PowerReal,
    "powerApparent": m.PowerApparent,
    "powerReactive": m.PowerReactive,
    "energyReal": m.EnergyReal,
    "energyApparent": m.EnergyApparent,
    "energyReactive": m.EnergyReactive,
    "voltage": m.Voltage,
    "current": m.Current,
    "frequency": m.Frequency,
    "temperature": m.Temperature,
    "Therm": m.Therm,
    "pulseCount": m.PulseCount,
    "currency": m.Currency,
    "currencyPerKWh": m.CurrencyPerKWh,
    "currencyPerKW": m.CurrencyPerKW,
    "currencyPerThm": m.CurrencyPerThm,
    "customUnit": m.BaseUnit,
}
_ITEMS = {cls: item for item, cls in _CLASSES.items()}


def write_unit(unit: Unit | None) -> m.ItemBase | None:
    if unit is None:
        return None
    item = unit.item
    if item == "pulseCount":
        return m.PulseCount(pulse_factor=unit.pulse_factor)
    fields: dict[str, Any] = {"si_scale_code": unit.scale}
    if item.startswith("power"):
        fields["power_attributes"] = m.PowerAttributes(
            hertz=Decimal(str(unit.hertz)), voltage=Decimal(str(unit.voltage)), ac=unit.ac
        )
    if item == "powerReal":
        fields["item_units"] = "W"
    elif item == "temperature":
        fields["item_units"] = unit.symbol or "celsius"
    elif item == "customUnit":
        fields |= {"item_description": unit.description, "item_units": unit.symbol}
    elif item.startswith("currency"):
        fields |= {"item_description": item.removesuffix("PerThm"), "item_units": unit.symbol}
    written: m.ItemBase = _CLASSES[item](**fields)
    return written


def read_unit(given: Any) -> Unit | None:
    if (item := _ITEMS.get(type(given))) is None:
        return None
    if item == "pulseCount":
        return Unit(item, pulse_factor=given.pulse_factor)
    if item.startswith("power"):
        supply = given.power_attributes
        hertz, voltage = float(supply.hertz), float(supply.voltage)
        return Unit(item, scale=given.si_scale_code, hertz=hertz, voltage=voltage, ac=supply.ac)
    if item == "customUnit":
        return Unit(item, given.item_units, given.si_scale_code, given.item_description)
    if item == "currency":  # the currency elements share a type, whose description says per what
        item = given.item_description
    named = item == "temperature" or item.startswith("currency")
    return Unit(item, given.item_units if named else "", given.si_scale_code)


def _features(text: str) -> Any:
    return codec.from_json(json.loads(text), m.GmlFeatureCollection)


def write_target(target: Target) -> m.EiTarget:
    return m.EiTarget(
        ven_id=[*target.vens],
        group_id=[*target.groups],
        group_name=[*target.group_names],
        resource_id=[*target.resources],
        party_id=[*target.parties],
        end_device_asset=[m.EndDeviceAsset(mrid=name) for name in target.device_classes],
        meter_asset=[m.MeterAsset(mrid=name) for name in target.meters],
        pnode=[m.Pnode(node=name) for name in target.pnodes],
        aggregated_pnode=[m.AggregatedPnode(node=name) for name in target.aggregated_pnodes],
        service_delivery_point=[m.ServiceDeliveryPoint(node=n) for n in target.delivery_points],
        transport_interface=[
            m.TransportInterface(point_of_receipt=receipt, point_of_delivery=delivery)
            for receipt, delivery in target.interfaces
        ],
        service_area=[m.ServiceArea(feature_collection=_features(a)) for a in target.areas],
        service_location=[
            m.ServiceLocation(feature_collection=_features(place)) for place in target.locations
        ],
    )


def write_optional(target: Target) -> m.EiTarget | None:
    return write_target(target) if target else None


def read_target(given: m.EiTarget | None) -> Target:
    if given is None:
        return Target()
    return Target(
        vens=tuple(filter(None, given.ven_id)),
        groups=tuple(filter(None, given.group_id)),
        group_names=tuple(filter(None, given.group_name)),
        resources=tuple(filter(None, given.resource_id)),
        parties=tuple(filter(None, given.party_id)),
        device_classes=tuple(asset.mrid for asset in given.end_device_asset if asset.mrid),
        meters=tuple(asset.mrid for asset in given.meter_asset if asset.mrid),
        pnodes=tuple(node.node for node in given.pnode),
        aggregated_pnodes=tuple(node.node for node in given.aggregated_pnode),
        delivery_points=tuple(node.node for node in given.service_delivery_point),
        interfaces=tuple(
            (each.point_of_receipt, each.point_of_delivery) for each in given.transport_interface
        ),
        areas=tuple(json.dumps(codec.to_json(a.feature_collection)) for a in given.service_area),
        locations=tuple(
            json.dumps(codec.to_json(place.feature_collection)) for place in given.service_location
        ),
    )
