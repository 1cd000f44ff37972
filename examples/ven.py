"""A 4.5 kW water heater as a VEN. Run: python examples/ven.py IDENTITY_FOLDER"""

import asyncio
import contextlib
import sys

from gridcore.errors import TielineError
from openadr import Event
from openadr.ven import TransportError, Ven

paused_by: set[str] = set()


def on_event(event: Event) -> bool:
    """Called when an event arrives, changes, begins or ends. False opts out."""
    if (level := event.signal("SIMPLE")) is None:
        return False
    classes = level.target.device_classes or event.target.device_classes
    if classes and "Water_Heater" not in classes:
        return False
    if level.current and not event.test:  # None outside the event, and 0 for normal running
        paused_by.add(event.id)
    else:
        paused_by.discard(event.id)
    print(f"{event.id} is {event.status}; heater {'off' if paused_by else 'on'}", flush=True)
    return True


def read_power() -> float:
    return 0 if paused_by else 4500


async def main(folder: str) -> None:
    async with Ven.from_identity(folder, on_event=on_event, read_power=read_power) as ven:
        with contextlib.suppress(TransportError):  # the VEN waits out an outage
            await ven.ready()  # raises unless it is registered
        await ven.run()


if len(sys.argv) != 2:
    sys.exit(__doc__)
try:
    asyncio.run(main(sys.argv[1]))
except TielineError as error:
    sys.exit(str(error))
except KeyboardInterrupt:
    pass
