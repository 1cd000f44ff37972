"""The IEEE 2030.5 client: `Client` for a device, and `ClientUplink` for the fleet's vocabulary."""

from gridcore.clients.errors import RegistrationError, TransportError
from ieee2030_5.client import acting
from ieee2030_5.client.change import Change
from ieee2030_5.client.client import Client
from ieee2030_5.client.device import Device
from ieee2030_5.client.files import FileLoad, files_for
from ieee2030_5.client.limits import Source
from ieee2030_5.client.modes import ModeBitmaps, mode_bitmaps
from ieee2030_5.client.programs import Listed, Program
from ieee2030_5.client.remote import RemoteServer
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.client.uplink import ClientUplink

__all__ = [
    "Change",
    "Client",
    "ClientSettings",
    "ClientUplink",
    "Device",
    "FileLoad",
    "Listed",
    "ModeBitmaps",
    "Program",
    "RegistrationError",
    "RemoteServer",
    "Source",
    "TransportError",
    "acting",
    "files_for",
    "mode_bitmaps",
]
