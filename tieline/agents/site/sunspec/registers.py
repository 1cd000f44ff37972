"""A SunSpec model's registers as named values, laid out by pysunspec2's definitions. No I/O."""

import json
import math
import struct
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

from tieline.agents.site.hardware import HardwareError

MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
_SIGNED = ("int", "sunssf", "pad")


class Point(NamedTuple):
    offset: int  # from the model's ID
    size: int
    type: str
    scale: str | int  # the name of its scale factor, or a fixed one
    writable: bool
    symbols: dict[int, str]

    @property
    def is_signed(self) -> bool:
        return self.type.startswith(_SIGNED)

    @property
    def not_implemented(self) -> int:
        if self.type.startswith(("acc", "string")):
            return 0
        return 1 << 16 * self.size - 1 if self.is_signed else (1 << 16 * self.size) - 1


def layout(model: int, count_of: Callable[[str, Point], int], most: int = END) -> dict[str, Point]:
    """Each point that ends within `most` registers, by a name such as `Crv[1].Pt[0].V`.

    `count_of` gives the value of a point that says how often a group repeats.
    """
    source = resources.files("sunspec2") / "models" / "json" / f"model_{model}.json"
    points: dict[str, Point] = {}

    def place(group: dict[str, Any], prefix: str, offset: int) -> int:
        for one in group.get("points", ()):
            if offset + one["size"] <= most:
                symbols = {symbol["value"]: symbol["name"] for symbol in one.get("symbols", ())}
                points[prefix + one["name"]] = Point(
                    offset,
                    one["size"],
                    one["type"],
                    one.get("sf", 0),
                    one.get("access") == "RW",
                    symbols,
                )
            offset += one["size"]
        for inner in group.get("groups", ()):
            if (count := inner.get("count")) is None:
                offset = place(inner, f"{prefix}{inner['name']}.", offset)
            elif count in points:
                for index in range(count_of(count, points[count])):
                    if offset < most:
                        offset = place(inner, f"{prefix}{inner['name']}[{index}].", offset)
        return offset

    place(json.loads(source.read_bytes())["group"], "", 0)
    return points


class Block:
    """One model of one device, from its ID on. A value that is not implemented reads as None."""

    def __init__(self, address: int, registers: list[int]) -> None:
        self.id, self.address, self.registers = registers[0], address, registers
        self.points = layout(
            self.id, lambda _, point: registers[point.offset] % END, len(registers)
        )

    def raw(self, name: str) -> int | None:
        if (point := self.points.get(name)) is None:
            return None
        number = 0
        for register in self.registers[point.offset : point.offset + point.size]:
            number = number << 16 | register
        if number == point.not_implemented:
            return None
        return number - (number >> 16 * point.size - 1 << 16 * point.size) * point.is_signed

    def _exponent(self, name: str) -> int | None:
        scale = self.points[name].scale
        exponent = self.raw(scale) if isinstance(scale, str) else scale
        return exponent if exponent is not None and -10 <= exponent <= 10 else None

    def get(self, *names: str) -> float | None:
        """The first of these points that is implemented, scaled."""
        for name in names:
            if (raw := self.raw(name)) is not None and (power := self._exponent(name)) is not None:
                return float(raw * 10**power if power >= 0 else raw / 10**-power)
        return None

    def has(self, *names: str) -> bool:
        return all(self.get(name) is not None for name in names)

    def text(self, name: str) -> str:
        if (point := self.points.get(name)) is None:
            return ""
        data = struct.pack(
            f">{point.size}H", *self.registers[point.offset : point.offset + point.size]
        )
        return data.partition(b"\0")[0].decode(errors="replace").strip()

    def symbol(self, name: str) -> str | None:
        raw = self.raw(name)
        return None if raw is None else self.points[name].symbols.get(raw)

    def flags(self, name: str) -> set[str]:
        raw = self.raw(name) or 0
        return (
            {flag for bit, flag in self.points[name].symbols.items() if raw >> bit & 1}
            if raw
            else set()
        )

    def encode(self, name: str, value: float | str, *, down: bool = False) -> list[int]:
        """To the nearest step, or `down`. Raises HardwareError if the point cannot hold it."""
        point, exponent = self.points.get(name), None
        if point is None or (exponent := self._exponent(name)) is None:
            raise HardwareError(f"model {self.id} does not implement {name}")
        if isinstance(value, str):
            data = value.encode()[: 2 * point.size].ljust(2 * point.size, b"\0")
        else:
            steps = round(value / 10.0**exponent, 6)
            number = math.floor(steps) if down else round(steps)
            bits = 16 * point.size - point.is_signed
            if not -(1 << bits) * point.is_signed <= number - point.is_signed < (1 << bits) - 1:
                raise HardwareError(f"{name} of model {self.id} cannot hold {value:g}")
            data = number.to_bytes(2 * point.size, signed=point.is_signed)
        return [*struct.unpack(f">{point.size}H", data)]

    def put(self, **values: float | str) -> None:
        for name, value in values.items():
            point = self.points[name]
            self.registers[point.offset : point.offset + point.size] = self.encode(name, value)
