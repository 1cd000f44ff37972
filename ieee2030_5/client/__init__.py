"""The IEEE 2030.5 client: a device or an aggregator, against anyone's server."""

from ieee2030_5.client import acting
from ieee2030_5.client.client import Client
from ieee2030_5.client.connection import Connection, RequestError
from ieee2030_5.client.device import Change, Device
from ieee2030_5.client.files import FileLoad
from ieee2030_5.client.programs import Listed, Program, Survey
from ieee2030_5.client.registration import RegistrationError
from ieee2030_5.client.schedule import Entry, Owed, Scheduler
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.client.uplink import Sep2Uplink

__all__ = [
    "Change",
    "Client",
    "ClientSettings",
    "Connection",
    "Device",
    "Entry",
    "FileLoad",
    "Listed",
    "Owed",
    "Program",
    "RegistrationError",
    "RequestError",
    "Scheduler",
    "Sep2Uplink",
    "Survey",
    "acting",
]
