"""A whole third protocol: a client GETs its export limit as JSON, and POSTs its power."""

from aiohttp import web
from msgspec import Struct

from gridcore.control.adapter import Abilities, Receiver
from gridcore.devices.callers import ClientId
from gridcore.protocols import ProtocolPlugin
from gridcore.telemetry import recording
from gridcore.tls import OPENADR
from gridcore.vocabulary import Reading


class ToySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    port: int | None = None


class ToyReceiver(Receiver):
    def refusal(self, claim):
        return None if claim.mode == "export" else "it takes only export limits"


class ToyAdapter:
    protocol = "toy"

    def abilities(self, device):
        return Abilities()

    def receivers(self, db, devices, since):
        return {device.id: ToyReceiver() for device in devices}

    def nothing_is_kept(self, *_):
        pass

    issue = wake = devices_changed = remove_group = nothing_is_kept


class ToyServer:
    operator = None

    def __init__(self, core, settings):
        self._core = core
        core.adapters.add(ToyAdapter())

    async def handle(self, request, peer):
        core = self._core
        device, _ = await core.callers.identify(ClientId("fingerprint", peer.fingerprint), "toy")
        if device is None:
            return web.Response(status=403)
        if request.method == "POST":
            power = Reading(quantity="power", value=await request.json(), start=core.clock.now())
            await core.store.write(lambda tx: recording.record(tx, device, [power]))
        limit = (await core.fleet.in_force(device.name)).export_watts
        return web.json_response([] if limit is None else [limit])

    async def start(self, site):
        pass

    def renew(self, site):
        pass

    async def close(self):
        pass


PLUGIN = ProtocolPlugin(
    name="toy",
    title="Toy",
    settings=ToySettings,
    server=ToyServer,
    tls=OPENADR,
    entry_path="/limit",
    kinds=("ven",),
    identified_by="fingerprint",
    editions=("toy-1",),
)
