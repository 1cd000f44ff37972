"""The driver of a SunSpec inverter: the models 701 to 713, or else 101 to 124."""

import asyncio
import logging
from collections.abc import Mapping

from tieline.agents.site.hardware import (
    GridSettings,
    HardwareError,
    InverterCommand,
    InverterReading,
    Ratings,
)
from tieline.agents.site.sunspec import curves
from tieline.agents.site.sunspec.device import SunSpecDevice
from tieline.agents.site.sunspec.modbus import RefusedRequestError
from tieline.agents.site.sunspec.registers import Block

log = logging.getLogger(__name__)

REVERSION_SECONDS = 30
_RENEWED_EVERY = 5  # commands, which come each second
_MODELS = {1, *range(101, 104), *range(120, 125), *range(701, 714)}
_MEASURING = (701, 103, 102, 101)
_RUNNING = ("RUNNING", "MPPT", "THROTTLED")
_ALARMS = {"AC_OVER_VOLT": "over_voltage", "AC_UNDER_VOLT": "under_voltage"}
# By ability, its bit in CtrlModes.
_DECLARED = {
    "target": "FIXED_W",
    "var": "FIXED_VAR",
    "power_factor": "FIXED_PF",
    "volt_var": "VOLT_VAR",
    "volt_watt": "VOLT_WATT",
    "watt_var": "WATT_VAR",
    "freq_droop": "FREQ_WATT",
}
_ADOPTED, _NOT_ADOPTED = 1, 2
_ADOPTION_LOOKS, _ADOPTION_PAUSE = 10, 0.1
_IN_WATTS, _IN_VARS = 1, 4  # WSetMod, VarSetMod


def _lapsing(function: str) -> dict[str, float]:
    """The points of model 704 that disable a function when it is no longer renewed."""
    return {f"{function}EnaRvrt": 0, f"{function}RvrtTms": REVERSION_SECONDS}


class SunSpecInverter(SunSpecDevice):
    """An Inverter. Each write is read back, and a lost connection is made again.

    `host` is a name, an IP address, a serial port's path, or a whole `sunspec://` address. `port`
    is 502 and `unit` 1 unless given. Set `battery` for a battery's own inverter, with no panels.
    Raises TielineError for a wrong address.
    """

    def __init__(
        self, host: str, port: int | None = None, unit: int | None = None, *, battery: bool = False
    ) -> None:
        super().__init__(host, port, unit)
        self._is_battery = battery
        self._ratings: Ratings | None = None
        self._written: dict[str, object] = {}  # by function, its registers as last written
        self._steered: set[str] = set()  # functions that we enabled, and so must disable again
        self._commands = 0
        self._own: dict[int, tuple[dict[str, float], int]] = {}  # curves as found, and their Ena
        self._adopted: dict[int, object] = {}

    def _value(self, *places: tuple[int, str]) -> float | None:
        found = (self.blocks[model].get(name) for model, name in places if model in self.blocks)
        return next((value for value in found if value is not None), None)

    def _has(self, model: int, *names: str) -> bool:
        return model in self.blocks and self.blocks[model].has(*names)

    @property
    def _is_recent(self) -> bool:
        return self._has(704, "WMaxLimPct", "WMaxLimPctEna")

    async def describe(self) -> Ratings:
        """Its ratings and abilities. Raises HardwareError if it cannot be read, or limited."""
        if not self.blocks:
            await self.scan(_MODELS)
            self._written, self._adopted = {}, {}
        elif settings := self.find(702, 121):
            await self.refresh(settings)
        rated = self._value((702, "WMaxRtg"), (120, "WRtg"))
        most = self._value((702, "WMax"), (121, "WMax")) or rated
        if not self.find(*_MEASURING):
            raise HardwareError(
                "it has none of the inverter models 101 to 103 and 701; check the unit"
            )
        if not most or not (self._is_recent or self._has(123, "WMaxLimPct", "WMaxLim_Ena")):
            raise HardwareError(
                "it cannot be limited, as it has neither the models 702 and 704 nor 120 and 123"
            )
        if not self._ratings and not self._has(704, "WMaxLimPctRvrt", "WMaxLimPctRvrtTms"):
            log.warning(
                "%s cannot revert to a safe limit: if this program dies, it keeps its last", self
            )
        charge = self._value(
            (702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (120, "MaxChaRte"), (124, "WChaMax")
        )
        discharge = self._value(
            (702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (120, "MaxDisChaRte")
        )
        common = self.find(1)
        names = {"maker": "Mn", "model": "Md", "serial": "SN", "firmware": "Vr"}
        texts = {key: common.text(name) if common else "" for key, name in names.items()}
        self._ratings = Ratings(
            max_watts=most,
            rated_watts=rated,
            max_var=self._value((702, "VarMaxInj"), (702, "VarMaxInjRtg"), (120, "VArRtgQ1")) or 0,
            max_va=self._value((702, "VAMax"), (702, "VAMaxRtg"), (120, "VARtg")),
            charge_watts=charge or 0,
            discharge_watts=discharge or charge or 0,
            capacity_wh=self._value((713, "WHRtg"), (120, "WHRtg")) or 0,
            volts=self._value((702, "VNom"), (702, "VNomRtg"), (121, "VRef")),
            is_battery=self._is_battery,
            abilities=self._abilities(),
            maker=texts["maker"],
            model=texts["model"],
            serial=texts["serial"],
            firmware=texts["firmware"],
        )
        return self._ratings

    def _abilities(self) -> frozenset[str]:
        found = {
            "limit": True,
            "connect": self._has(703, "ES") or self._has(123, "Conn"),
            # Model 124 steers the battery, which is the output only where there are no panels.
            "target": self._has(704, "WSetEna", "WSet")
            or self._has(704, "WSetEna", "WSetPct")
            or (self._is_battery and self._has(124, "WChaMax", "InWRte", "OutWRte")),
            "var": self._has(704, "VarSetEna", "VarSet") or self._has(123, "VArWMaxPct"),
            "power_factor": self._has(704, "PFWInjEna", "PFWInj.PF"),
        }
        for name, model in curves.MODEL_OF.items():
            found[name] = model in self.blocks and curves.can_take(self.blocks[model], name)
        if self._has(702, "CtrlModes"):
            declared = self.blocks[702].flags("CtrlModes")
            found |= {name: False for name, flag in _DECLARED.items() if flag not in declared}
        return frozenset(name for name, has in found.items() if has)

    async def _known(self) -> Ratings:
        return self._ratings if self._ratings and self.blocks else await self.describe()

    async def read(self) -> InverterReading:
        """What it does now. Raises HardwareError if it does not answer."""
        await self._known()
        storage, status = self.find(713, 124), None if 701 in self.blocks else self.find(122)
        block = next(self.blocks[model] for model in _MEASURING if model in self.blocks)
        for one in filter(None, (block, storage, status)):
            await self.refresh(one)
        state = block.symbol("InvSt" if block.id == 701 else "St")
        watts, charge = block.get("W"), storage.get("SoC", "ChaState") if storage else None
        if watts is None and state not in ("OFF", "SLEEPING", "STANDBY"):
            raise HardwareError("it gives no power")
        connected = status.raw("PVConn") if status else block.raw("ConnSt")
        alarms = block.flags("Alrm" if block.id == 701 else "Evt1") | ({state} & {"FAULT"})
        return InverterReading(
            watts=watts or 0,
            var=block.get("Var", "VAr"),
            volts=block.get("LNV", "VL1", "PhVphA"),
            hertz=block.get("Hz"),
            state_of_charge=None if charge is None else charge / 100,
            connected=state != "OFF" if connected is None else bool(connected & 1),
            operating=state is None or state in _RUNNING,
            alarms=frozenset(_ALARMS.get(name, name.lower()) for name in alarms if name),
        )

    async def apply(self, command: InverterCommand) -> None:
        """Write what `command` changes, and all of it every fifth time, which renews the timers.

        Raises HardwareError if a write is refused, or reads back otherwise.
        """
        ratings = await self._known()
        self._commands += 1
        if not self._commands % _RENEWED_EVERY:
            self._written = {}
        is_on = command.connect and command.energize
        limit, safe = (
            is_on * min(max(watts / ratings.max_watts * 100, 0), 100)
            for watts in (command.limit_watts, command.safe_watts)
        )
        if self._is_recent:
            values: dict[str, float] = {"WMaxLimPctEna": 1, "WMaxLimPct": limit}
            if self._has(704, "WMaxLimPctRvrt", "WMaxLimPctRvrtTms"):
                values |= {
                    "WMaxLimPctRvrt": safe,
                    "WMaxLimPctEnaRvrt": 1,
                    "WMaxLimPctRvrtTms": REVERSION_SECONDS,
                }
            await self._set("limit", 704, values)
        else:
            # This model's timer would lift the limit, not lower it, so it stays off.
            timers = {f"WMaxLimPct_{timer}Tms": 0 for timer in ("Win", "Rvrt", "Rmp")}
            await self._set("limit", 123, {"WMaxLimPct": limit, **timers, "WMaxLim_Ena": 1})
        if self._has(703, "ES"):
            await self._set("connect", 703, {"ES": is_on})
        elif self._has(123, "Conn"):
            await self._set(
                "connect", 123, {"Conn_WinTms": 0, "Conn_RvrtTms": 0, "Conn": command.connect}
            )
        for name, value, points in (
            ("target", command.target_watts, self._target),
            ("var", command.var, self._var),
            ("power_factor", command.power_factor, self._power_factor),
        ):
            if name in ratings.abilities and (value is not None or name in self._steered):
                self._steered.add(name)
                await self._set(name, *points(value, ratings))
                if value is None:
                    self._steered.discard(name)

    def _target(self, watts: float | None, ratings: Ratings) -> tuple[int, dict[str, float]]:
        if self._has(704, "WSetEna"):
            if watts is None:
                return 704, {"WSetEna": 0}
            values: dict[str, float] = {"WSetMod": _IN_WATTS, "WSet": watts}
            if not self._has(704, "WSet"):
                values = {"WSetMod": 0, "WSetPct": watts / ratings.max_watts * 100}
            return 704, values | {**_lapsing("WSet"), "WSetEna": 1}
        if watts is None:
            return 124, {"StorCtl_Mod": 0}
        # The two rates bound a window, which this closes to one value.
        percent = min(max(watts / (self._value((124, "WChaMax")) or 1) * 100, -100), 100)
        return 124, {
            "OutWRte": percent,
            "InWRte": -percent,
            "InOutWRte_RvrtTms": REVERSION_SECONDS,
            "StorCtl_Mod": 3,
        }

    def _var(self, var: float | None, ratings: Ratings) -> tuple[int, dict[str, float]]:
        if self._has(704, "VarSetEna", "VarSet"):
            values = (
                {} if var is None else {"VarSetMod": _IN_VARS, "VarSet": var, **_lapsing("VarSet")}
            )
            return 704, {**values, "VarSetEna": var is not None}
        values = (
            {}
            if var is None
            else {
                "VArWMaxPct": var / ratings.max_watts * 100,
                "VArPct_RvrtTms": REVERSION_SECONDS,
                "VArPct_Mod": 1,
            }
        )
        return 123, {**values, "VArPct_Ena": var is not None}

    def _power_factor(self, factor: float | None, _: Ratings) -> tuple[int, dict[str, float]]:
        values = (
            {}
            if factor is None
            else {"PFWInj.PF": abs(factor), "PFWInj.Ext": factor < 0, **_lapsing("PFWInj")}
        )
        return 704, {**values, "PFWInjEna": factor is not None}

    async def _set(self, function: str, model: int, values: Mapping[str, float]) -> None:
        """Points that it does not implement are left out. A limit is never rounded up."""
        block, down = self.blocks[model], ("WMaxLimPct", "WMaxLimPctRvrt")
        values = {name: value for name, value in values.items() if block.has(name)}
        registers = {name: block.encode(name, v, down=name in down) for name, v in values.items()}
        if registers and self._written.get(function) != registers:
            self._written.pop(function, None)
            await self.write(block, values, down=down)
            self._written[function] = registers

    async def configure(self, settings: GridSettings) -> frozenset[str]:
        """Have it adopt these `settings`, and restore what it had before where one has ended.

        Returns the names of those that it refused. Raises HardwareError if it does not answer.
        """
        abilities, refused = (await self._known()).abilities, set[str]()
        for model in sorted({*curves.MODEL_OF.values()} & self.blocks.keys()):
            own = {
                k: v for k, v in settings.items() if k in abilities and curves.MODEL_OF[k] == model
            }
            if self._adopted.get(model, None if model in self._own else {}) != own:
                try:
                    await self._adopt(self.blocks[model], own)
                except RefusedRequestError as error:
                    log.warning("%s refuses %s: %s", self, ", ".join(own) or "its own curve", error)
                    refused |= own.keys()
                    self._adopted.pop(model, None)
                else:
                    self._adopted[model] = own
        return frozenset(refused | (settings.keys() - abilities))

    async def _adopt(self, block: Block, settings: GridSettings) -> None:
        found, was_enabled = self._own.setdefault(
            block.id, (curves.settable(block, 0), block.raw("Ena") or 0)
        )
        group, values = curves.group_of(block.id), dict(found)
        prefix = "" if block.id == curves.ENTER_SERVICE else f"{group}[1]."
        try:
            for name, setting in settings.items():
                values |= curves.values_for(block, name, setting)
            values = {prefix + name: value for name, value in values.items()}
            for name, value in values.items():
                block.encode(name, value)
        except HardwareError as error:
            raise RefusedRequestError(str(error)) from error
        await self.write(
            block, dict(sorted(values.items(), key=lambda v: block.points[v[0]].offset))
        )
        if not prefix:
            return
        request = block.address + block.points[f"Adpt{group}Req"].offset
        await self.connection.write(self.address.unit, request, [2])  # it counts curves from 1
        for _ in range(_ADOPTION_LOOKS):
            if (result := (await self.refresh(block)).raw(f"Adpt{group}Rslt")) in (
                _ADOPTED,
                _NOT_ADOPTED,
            ):
                break
            await asyncio.sleep(_ADOPTION_PAUSE)
        else:
            raise HardwareError(f"model {block.id} has yet to adopt its curve")
        if result == _NOT_ADOPTED and (settings or was_enabled):
            raise RefusedRequestError("it did not adopt the curve")
        await self.write(block, {"Ena": 1 if settings else was_enabled})
