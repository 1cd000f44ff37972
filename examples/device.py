"""A 5 kW inverter that obeys its utility. Run: python examples/device.py IDENTITY_FOLDER"""

import asyncio
import contextlib
import sys

from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import Change, Client, TransportError, mode_bitmaps

RATED_WATTS = 5000
SAFE_WATTS = 0  # until it knows what is in force; a network's rules may allow more
# The client refuses any other mode, and tells the server so.
MODES = {"op_mod_connect", "op_mod_energize", "op_mod_max_lim_w", "op_mod_exp_lim_w"}
FOLLOW = {"der", "load"}  # load controls only to refuse them; no prices or messages


def produce(watts: float) -> None:
    print(f"producing {watts:.0f} W", flush=True)


def allowed_watts(change: Change) -> float:
    if change.connect is False or change.energize is False:
        return 0
    # This site has no load, so it exports all that it generates.
    limits = [one for one in (change.export_watts, change.generation_watts) if one is not None]
    return min([RATED_WATTS, *limits]) if limits or not change.provisional else SAFE_WATTS


async def main(folder: str) -> None:
    produce(SAFE_WATTS)
    async with Client.from_identity(folder, modes=MODES, follow=FOLLOW, confirm=True) as device:
        has, rating = mode_bitmaps(MODES), m.ActivePower(multiplier=0, value=RATED_WATTS)
        await device.send(
            m.DERCapability(
                modes_supported=has.modes,
                doe_modes_supported=has.doe_modes,
                rtg_max_w=rating,
                type=4,  # solar
            ),
            m.DERSettings(
                modes_enabled=has.modes,
                doe_modes_enabled=has.doe_modes,
                set_grad_w=0,
                set_max_w=rating,
                updated_time=device.server.now(),
            ),
        )
        with contextlib.suppress(TransportError):  # the client waits out an outage
            await device.ready()  # raises unless it is registered, with the right PIN
        async for change in device.controls():
            produce(watts := allowed_watts(change))
            await device.confirm(change)  # only now is a control reported as started
            await device.sample(power=-watts)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        asyncio.run(main(sys.argv[1]))
    except TielineError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass
