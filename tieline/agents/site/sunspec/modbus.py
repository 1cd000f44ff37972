"""Reaching a Modbus unit: its address, and a connection that is made again when it fails."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ModbusException

from gridcore.errors import TielineError
from tieline.agents.site.hardware import HardwareError

TIMEOUT = 2.0
MOST_READ, MOST_WRITTEN = 125, 123  # registers in one request
_FORMS = "sunspec://HOST:502/1, or sunspec:///dev/ttyUSB0?unit=1&baud=9600&parity=N"
_ILLEGAL = {1: "function", 2: "address", 3: "value"}


class RefusedRequestError(HardwareError):
    """The unit answered, and said that it does not take this request."""


@dataclass(frozen=True)
class Address:
    """`host` is a name or an IP address for Modbus TCP, and a path for a serial port."""

    host: str
    port: int = 502
    unit: int = 1
    baud: int = 9600
    parity: str = "N"

    def __post_init__(self) -> None:
        valid = 0 < self.port < 2**16 and 0 <= self.unit < 256 and 0 < self.baud <= 4_000_000
        if not (self.host and valid and self.parity in ("N", "E", "O")):
            raise TielineError(
                f"{self} is no Modbus address: a port is from 1 to 65535, a unit from 0 to 255, "
                "and the parity N, E or O"
            )

    @classmethod
    def parse(cls, url: str) -> "Address":
        """Raises TielineError, which shows the two forms."""
        try:
            parts = urlsplit(url)
            given: dict[str, Any] = {
                key: value.upper() if key == "parity" else int(value)
                for key, value in parse_qsl(parts.query, strict_parsing=True)
            }
            if parts.scheme != "sunspec" or not (parts.hostname or parts.path.startswith("/")):
                raise ValueError
            if not parts.hostname:
                return cls(parts.path, **given)
            if unit := parts.path.strip("/"):
                given["unit"] = int(unit)
            return cls(parts.hostname, 502 if parts.port is None else parts.port, **given)
        except (ValueError, TypeError):
            raise TielineError(f"{url!r} is not an address such as {_FORMS}") from None

    @property
    def is_serial(self) -> bool:
        return self.host.startswith("/")

    def __str__(self) -> str:
        if self.is_serial:
            return f"sunspec://{self.host}?unit={self.unit}"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"sunspec://{host}:{self.port}/{self.unit}"


class Connection:
    """To one host or serial port, for all the units behind it. Requests take turns."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._client: ModbusBaseClient | None = None
        self._turn = asyncio.Lock()

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    async def _connected(self) -> ModbusBaseClient:
        if self._client is None or not self._client.connected:
            self.close()
            at = self._address
            options: dict[str, Any] = {"timeout": TIMEOUT, "retries": 0, "reconnect_delay": 0}
            self._client = (
                AsyncModbusSerialClient(at.host, baudrate=at.baud, parity=at.parity, **options)
                if at.is_serial
                else AsyncModbusTcpClient(at.host, port=at.port, **options)
            )
            if not await self._client.connect():
                what = (
                    "the path, and the right to open it"
                    if at.is_serial
                    else "the host and port, and that Modbus TCP is switched on"
                )
                raise HardwareError(f"it cannot be reached; check {what}")
        return self._client

    async def _request(self, send: Callable[[ModbusBaseClient], Awaitable[Any]]) -> Any:
        async with self._turn:
            try:
                answer = await send(await self._connected())
            except (ModbusException, OSError, UnicodeError) as error:
                self.close()  # or a late answer could be taken for the next
                raise HardwareError("it does not answer; check its cable and its unit") from error
        if not answer.isError():
            return answer
        if (code := answer.exception_code) in _ILLEGAL:
            raise RefusedRequestError(f"it refuses the request: illegal {_ILLEGAL[code]}")
        raise HardwareError(
            f"it does not answer (Modbus exception {code}); check its cable and its unit"
        )

    async def read(self, unit: int, address: int, count: int) -> list[int]:
        registers: list[int] = []
        while (size := min(count - len(registers), MOST_READ)) > 0:
            if (start := address + len(registers)) + size > 2**16:
                raise HardwareError("its list of models runs past the last register")
            answer = await self._request(
                lambda c: c.read_holding_registers(start, count=size, device_id=unit)
            )
            if len(answer.registers) != size:
                raise HardwareError(
                    f"it answers with {len(answer.registers)} registers, not {size}"
                )
            registers += answer.registers
        return registers

    async def write(self, unit: int, address: int, values: list[int]) -> None:
        await self._request(lambda client: client.write_registers(address, values, device_id=unit))
