"""The HTTP-CoAP cross proxy, simulated appliances, and a client for appliances."""

from coap_proxy.appliances.client import ApplianceClient
from coap_proxy.appliances.models import (
    Appliance,
    Battery,
    EvCharger,
    Meter,
    ShiftableLoad,
    Thermostat,
    clear_sky,
)
from coap_proxy.appliances.server import ApplianceServer
from coap_proxy.appliances.state import Description, Job, State
from coap_proxy.discovery import Link
from coap_proxy.errors import CoapError, Forbidden, NoAnswer, Refused, SettingsError, Unreachable
from coap_proxy.proxy import Proxy
from coap_proxy.security import create_oscore_pair
from coap_proxy.senml import Record, decode_senml, encode_senml
from coap_proxy.settings import HttpTargetSettings, ProxySettings, TargetSettings, TlsSettings

__all__ = [
    "Appliance",
    "ApplianceClient",
    "ApplianceServer",
    "Battery",
    "CoapError",
    "Description",
    "EvCharger",
    "HttpTargetSettings",
    "Job",
    "Link",
    "Meter",
    "Proxy",
    "ProxySettings",
    "ShiftableLoad",
    "State",
    "TargetSettings",
    "Thermostat",
    "TlsSettings",
    "create_oscore_pair",
]
