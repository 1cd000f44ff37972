"""The OpenADR VEN: `Ven` for a device, and `VenUplink` for the fleet's vocabulary."""

from gridcore.clients.errors import RegistrationError, TransportError
from openadr.ven.consuming import Consumer
from openadr.ven.registration import Registration
from openadr.ven.settings import VenSettings
from openadr.ven.uplink import VenUplink
from openadr.ven.ven import Ven

__all__ = [
    "Consumer",
    "Registration",
    "RegistrationError",
    "TransportError",
    "Ven",
    "VenSettings",
    "VenUplink",
]
