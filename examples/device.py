"""A 5 kW inverter that obeys its utility. Run: python examples/device.py IDENTITY_FOLDER"""

import asyncio
import contextlib
import sys

from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import Client, TransportError, acting

RATING = m.ActivePower(multiplier=0, value=5000)
MODES = (1 << 2 | 1 << 3 | 1 << 20).to_bytes(4)  # connect, energize, and a limit on output
LIMITS = b"\x01"  # of CSIP-AUS: on export


async def main(folder: str) -> None:
    async with Client.from_identity(folder) as device:
        with contextlib.suppress(TransportError):  # the client waits out an outage
            await device.ready()  # raises unless it is registered, with the right PIN
        await device.send(
            m.DERCapability(
                modes_supported=MODES, doe_modes_supported=LIMITS, rtg_max_w=RATING, type=4
            ),
            m.DERSettings(set_grad_w=0, set_max_w=RATING, updated_time=device.server.now()),
        )
        async for change in device.controls():  # the client schedules, and posts the responses
            watts = RATING.value * acting.output_share(change.effective)
            if limit := change.effective.op_mod_exp_lim_w:  # CSIP-AUS; this site has no load
                watts = min(watts, limit.value * 10**limit.multiplier)
            print(f"producing {watts:.0f} W", flush=True)
            await device.sample(power=-watts)


if len(sys.argv) != 2:
    sys.exit(__doc__)
try:
    asyncio.run(main(sys.argv[1]))
except TielineError as error:
    sys.exit(str(error))
except KeyboardInterrupt:
    pass
