"""A home's worth of simulated appliances, each a CoAP server on loopback."""

import contextlib
import json
from collections.abc import AsyncIterator, Mapping

from coap_proxy import (
    Appliance,
    ApplianceServer,
    Battery,
    EvCharger,
    Meter,
    ShiftableLoad,
    Thermostat,
)
from gridcore.clock import Clock


def typical_home(clock: Clock) -> dict[str, Appliance]:
    behind: dict[str, Appliance] = {
        "heating": Thermostat(clock),
        "washer": ShiftableLoad(clock, job_energy=4000),
        "car": EvCharger(clock, job_energy=20_000),
        "battery": Battery(clock, stored=5000),
    }
    return {"meter": Meter(clock, behind.values()), **behind}


@contextlib.asynccontextmanager
async def serving(appliances: Mapping[str, Appliance]) -> AsyncIterator[dict[str, str]]:
    """Gives each appliance's URI."""
    async with contextlib.AsyncExitStack() as stack:
        yield {
            name: (await stack.enter_async_context(ApplianceServer(model, port=0))).uri
            for name, model in appliances.items()
        }


def gateway_file(identity: str, uris: Mapping[str, str]) -> str:
    tables = (f'\n[[appliances]]\nname = "{name}"\nuri = "{uri}"\n' for name, uri in uris.items())
    return f"identity = {json.dumps(identity, ensure_ascii=False)}\n" + "".join(tables)
