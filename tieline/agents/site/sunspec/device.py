"""A SunSpec device: finding its models, and writing points so that they are known to have held."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from tieline.agents.site.hardware import HardwareError, MeterReading
from tieline.agents.site.sunspec.modbus import (
    MOST_READ,
    MOST_WRITTEN,
    Address,
    Connection,
    RefusedRequestError,
)
from tieline.agents.site.sunspec.registers import END, MARKER, Block

_BASES = (40_000, 0, 50_000)
_MOST_MODELS = 100
_METERS = (203, 204, 202, 201)


class SunSpecDevice:
    """Internal: `blocks`, `connection`, `find`, `refresh`, `scan`, `write`."""

    def __init__(self, host: str, port: int | None = None, unit: int | None = None) -> None:
        address = Address.parse(host) if "://" in host else Address(host)
        self.address = replace(
            address,
            port=address.port if port is None else port,
            unit=address.unit if unit is None else unit,
        )
        self.connection = Connection(self.address)
        self.blocks: dict[int, Block] = {}

    def __str__(self) -> str:
        return str(self.address)

    async def close(self) -> None:
        """Let go of the connection. The next call makes a new one."""
        self.connection.close()

    async def _read(self, address: int, count: int) -> list[int]:
        try:
            return await self.connection.read(self.address.unit, address, count)
        except HardwareError:
            self.blocks = {}  # it may come back with other firmware, or be another device
            raise

    async def _base(self) -> int:
        for base in _BASES:
            try:
                if await self._read(base, 2) == MARKER:
                    return base
            except RefusedRequestError:
                continue
        raise HardwareError("it has no SunSpec registers; switch SunSpec on, or check the unit")

    async def scan(self, wanted: Collection[int]) -> None:
        """Read the first of each of these models, unless they are known."""
        if self.blocks:
            return
        address, found = await self._base() + 2, {}
        for _ in range(_MOST_MODELS):
            try:
                model, length = await self._read(address, 2)
            except RefusedRequestError:  # some leave out the end marker
                break
            if model in (END, 0):
                break
            if model in wanted and model not in found:
                found[model] = Block(
                    address, [model, length, *await self._read(address + 2, length)]
                )
            address += 2 + length
        self.blocks = found

    def find(self, *models: int) -> Block | None:
        return next((self.blocks[model] for model in models if model in self.blocks), None)

    async def refresh(self, block: Block) -> Block:
        """In one request, so that values and their scale factors are of one moment."""
        registers = await self._read(block.address, min(len(block.registers), MOST_READ))
        if registers[0] != block.id:
            self.blocks = {}
            raise HardwareError("its models have moved")
        block.registers[: len(registers)] = registers
        return block

    async def write(
        self, block: Block, values: Mapping[str, float], *, down: Collection[str] = ()
    ) -> None:
        """Write the points in this order, and read them back. Those in `down` are rounded down."""
        encoded = {name: block.encode(name, v, down=name in down) for name, v in values.items()}
        runs: list[tuple[int, list[int]]] = []
        for name, registers in encoded.items():
            offset = block.points[name].offset
            start, run = runs[-1] if runs else (-1, [])
            if start + len(run) == offset and len(run) + len(registers) <= MOST_WRITTEN:
                run += registers
            else:
                runs.append((offset, [*registers]))
        for offset, run in runs:
            await self.connection.write(self.address.unit, block.address + offset, run)
        first = min(offset for offset, _ in runs)
        last = max(offset + len(run) for offset, run in runs)
        block.registers[first:last] = await self._read(block.address + first, last - first)
        for name, registers in encoded.items():
            is_same = block.registers[block.points[name].offset :][: len(registers)] == registers
            # Some keep a limit only in whole percent.
            is_floored = name in down and block.get(name) == math.floor(values[name])
            if not (is_same or is_floored):
                raise RefusedRequestError(
                    f"{name} of model {block.id} reads {block.get(name)} after {values[name]:g} "
                    "was written; allow control over Modbus in its settings"
                )


def share_connections(devices: Iterable[object]) -> None:
    """A serial port opens only once, and many inverters take only one TCP connection."""
    first: dict[tuple[str, int], Connection] = {}
    for device in devices:
        if isinstance(device, SunSpecDevice):
            place = device.address.host, device.address.port
            device.connection = first.setdefault(place, device.connection)


class SunSpecMeter(SunSpecDevice):
    """A Meter with one of the models 201 to 204.

    `host` is a name, an IP address, a serial port's path, or a whole `sunspec://` address. `port`
    is 502 and `unit` 1 unless given. Set `reversed` if it counts export as positive. Raises
    TielineError for a wrong address.
    """

    def __init__(
        self, host: str, port: int | None = None, unit: int | None = None, *, reversed: bool = False
    ) -> None:
        super().__init__(host, port, unit)
        self._sign = -1 if reversed else 1

    async def read(self) -> MeterReading:
        """What it measures now. Raises HardwareError if it does not answer, or is no meter."""
        await self.scan(_METERS)
        if (block := self.find(*_METERS)) is None:
            raise HardwareError("it has none of the meter models 201 to 204; check the unit")
        watts, var = (await self.refresh(block)).get("W"), block.get("VAR")
        if watts is None:
            raise HardwareError("it gives no power")
        return MeterReading(
            watts=self._sign * watts,
            var=None if var is None else self._sign * var,
            volts=block.get("PhV", "PhVphA"),
            hertz=block.get("Hz"),
        )
