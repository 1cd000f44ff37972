"""The model of an inverter behind SunSpec registers, with reversion timers and curves. No I/O."""

import itertools
import math
from dataclasses import replace
from typing import Any, Literal

from tieline.agents.site.sunspec import curves
from tieline.agents.site.sunspec.registers import END, MARKER, Block, layout
from tieline.simulation.grid_support import Curve, FrequencyDroop, GridSupport, TripPoint
from tieline.simulation.inverter_model import Commands, InverterModel

BASE = 40_000
Models = Literal["700", "100"]
_COUNTS = {"NPt": 10, "NCrv": 2, "NCrvSet": 2, "NCtl": 2}
_CURVE_SCALES = {
    "V_SF": -1,
    "DeptRef_SF": -1,
    "RspTms_SF": -2,
    "W_SF": -1,
    "Hz_SF": -2,
    "Tms_SF": -2,
    "Db_SF": -3,
    "K_SF": -3,
}
_EVERY_MODE = 0b11_0111_1011_1111  # CtrlModes, but for dynamic reactive current and schedules
# By the prefix of its points in model 704: the values that a reversion replaces.
_REVERTING = {
    "WMaxLimPct": {"WMaxLimPct": "WMaxLimPctRvrt"},
    "WSet": {"WSet": "WSetRvrt", "WSetPct": "WSetPctRvrt"},
    "VarSet": {"VarSet": "VarSetRvrt"},
    "PFWInj": {"PFWInj.PF": "PFWInjRvrt.PF", "PFWInj.Ext": "PFWInjRvrt.Ext"},
}
# The older models' timers: the prefix of the points that start one, and what it sets on expiry.
_EXPIRING = {
    "Conn": (123, "Conn_RvrtTms", "Conn", 1),
    "WMaxLim": (123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena", 0),
    "VAr": (123, "VArPct_RvrtTms", "VArPct_Ena", 0),
    "StorCtl": (124, "InOutWRte_RvrtTms", "StorCtl_Mod", 0),
}


def watts_scale(most: float) -> int:
    """The least scale factor with which 16 signed bits hold it."""
    return max(0, math.ceil(math.log10(max(most, 1) / 32_000)))


class RegisterMap:
    """Models one after another from 40000. A point is not implemented until it is given a value."""

    def __init__(self, model: str, serial: str) -> None:
        self.blocks: dict[int, Block] = {}
        self._end = BASE + len(MARKER)
        self.add(1, Mn="Tieline", Md=model, Vr="1.0", SN=serial)

    def add(self, model: int, **values: float | str) -> Block:
        points = layout(model, lambda name, _: _COUNTS[name])
        registers: list[int] = []
        for name, point in points.items():
            value = _COUNTS.get(name, point.not_implemented)
            registers += [value >> 16 * place & END for place in reversed(range(point.size))]
        registers[:2] = model, len(registers) - 2
        block = self.blocks[model] = Block(self._end, registers)
        self._end += len(registers)
        block.put(**{name: value for name, value in values.items() if name.endswith("_SF")})
        block.put(**values)
        return block

    def registers(self) -> list[int]:
        return [*MARKER, *itertools.chain(*(b.registers for b in self.blocks.values())), END, 0]

    def write(self, address: int, values: list[int]) -> bool:
        """False if any of these registers is not a writable point's."""
        return False


class SimulatedSunSpecInverter(RegisterMap):
    """`models` chooses 701 to 713, or 101 and 120 to 124."""

    def __init__(self, inverter: InverterModel, models: Models, serial: str) -> None:
        plate = inverter.nameplate
        super().__init__("Simulated battery" if plate.battery_wh else "Simulated inverter", serial)
        self.inverter = inverter
        self._timers: dict[str, float] = {}  # the seconds left
        self._scale = watts_scale(max(plate.max_watts, plate.max_var))
        (self._add_recent if models == "700" else self._add_older)()
        self.measure()

    def _add_recent(self) -> None:
        plate, scale = self.inverter.nameplate, self._scale
        self.add(701, ACType=0, W_SF=scale, Var_SF=scale, V_SF=-1, Hz_SF=-2)
        capacity = self.add(
            702,
            W_SF=scale,
            Var_SF=scale,
            V_SF=-1,
            WMaxRtg=plate.max_watts,
            WMax=plate.max_watts,
            VarMaxInjRtg=plate.max_var,
            VarMaxAbsRtg=plate.max_var,
            VNomRtg=plate.volts,
            CtrlModes=_EVERY_MODE,
        )
        self.add(
            703,
            V_SF=-1,
            Hz_SF=-2,
            ES=1,
            ESVHi=105,
            ESVLo=91.7,
            ESHzHi=plate.hertz + 0.1,
            ESHzLo=plate.hertz - 0.5,
            ESDlyTms=0,
            ESRndTms=0,
            ESRmpTms=0,
        )
        controls = self.add(704, PF_SF=-3, WMaxLimPct_SF=-2, WSet_SF=0, WSetPct_SF=-1, VarSet_SF=0)
        for prefix, values in _REVERTING.items():
            own = (f"{prefix}{name}" for name in ("Ena", "EnaRvrt", "RvrtTms", "RvrtRem"))
            controls.put(**dict.fromkeys([*own, *values, *values.values()], 0))
        controls.put(WMaxLimPct=100, WMaxLimPctRvrt=100, WSetMod=1, VarSetMod=4, **{"PFWInj.PF": 1})
        for model in range(705, 713):
            block, group = self.add(model), curves.group_of(model)
            block.put(
                **{name: value for name, value in _CURVE_SCALES.items() if name in block.points}
            )
            within = [name for name in block.points if name.startswith(f"{group}[")]
            block.put(**dict.fromkeys([*within, "Ena", f"Adpt{group}Req", f"Adpt{group}Rslt"], 0))
            block.put(**{f"{group}[0].ReadOnly": 1})
        if plate.battery_wh:
            capacity.put(WChaRteMaxRtg=plate.charge_watts, WDisChaRteMaxRtg=plate.discharge_watts)
            self.add(
                713, WH_SF=watts_scale(plate.battery_wh), Pct_SF=-1, WHRtg=plate.battery_wh, Sta=0
            )

    def _add_older(self) -> None:
        plate, scale = self.inverter.nameplate, self._scale
        self.add(101, W_SF=scale, VAr_SF=scale, V_SF=-1, Hz_SF=-2)
        nameplate = self.add(
            120,
            DERTyp=82 if plate.battery_wh else 4,
            WRtg_SF=scale,
            WRtg=plate.max_watts,
            VArRtg_SF=scale,
            VArRtgQ1=plate.max_var,
        )
        self.add(121, WMax_SF=scale, WMax=plate.max_watts, VRef_SF=-1, VRef=plate.volts)
        self.add(122)
        self.add(
            123,
            Conn=1,
            Conn_RvrtTms=0,
            WMaxLimPct_SF=-1,
            WMaxLimPct=100,
            WMaxLimPct_RvrtTms=0,
            WMaxLim_Ena=0,
            VArPct_SF=-1,
            VArWMaxPct=0,
            VArPct_RvrtTms=0,
            VArPct_Mod=0,
            VArPct_Ena=0,
        )
        if plate.battery_wh:
            nameplate.put(WHRtg_SF=watts_scale(plate.battery_wh), WHRtg=plate.battery_wh)
            self.add(
                124,
                WChaMax_SF=scale,
                WChaMax=plate.charge_watts,
                StorCtl_Mod=0,
                ChaState_SF=-1,
                InOutWRte_SF=-2,
                InWRte=100,
                OutWRte=100,
                InOutWRte_RvrtTms=0,
            )

    def measure(self) -> None:
        """Bring the measured points up to the model."""
        inverter, blocks = self.inverter, self.blocks
        per_unit, off_nominal = (
            inverter.volts / inverter.nameplate.volts,
            inverter.hertz - inverter.nameplate.hertz,
        )
        alarms = (
            (off_nominal > 2) << 8
            | (off_nominal < -3) << 9
            | (per_unit > 1.1) << 10
            | (per_unit < 0.8) << 11
        )
        alarms |= (not inverter.conditions.switched_on) << 6
        if 701 in blocks:
            blocks[701].put(
                W=inverter.watts,
                Var=inverter.var,
                LNV=inverter.volts,
                Hz=min(inverter.hertz, 300),
                Alrm=alarms,
                St=inverter.operating,
                InvSt=3 * inverter.operating,
                ConnSt=inverter.connected,
            )
            blocks[704].put(
                **{f"{k}RvrtRem": math.ceil(self._timers.get(k, 0)) for k in _REVERTING}
            )
        else:
            blocks[101].put(
                W=inverter.watts,
                VAr=inverter.var,
                PhVphA=inverter.volts,
                Hz=min(inverter.hertz, 300),
                Evt1=alarms,
                St=4 if inverter.operating else 1,
            )
            blocks[122].put(PVConn=inverter.connected | 2 | inverter.operating << 2)
        for model, name in ((713, "SoC"), (124, "ChaState")):
            if model in blocks:
                blocks[model].put(**{name: inverter.state_of_charge * 100})

    def write(self, address: int, values: list[int]) -> bool:
        block = next((b for b in reversed(self.blocks.values()) if b.address <= address), None)
        if block is None:
            return False
        first, last = address - block.address, address - block.address + len(values)
        named = {
            n: p for n, p in block.points.items() if first < p.offset + p.size and p.offset < last
        }
        in_force = f"{curves.group_of(block.id)}[0]."
        if last > len(block.registers) or not all(
            point.writable and block.has(name) and not name.startswith(in_force)
            for name, point in named.items()
        ):
            return False
        block.registers[first:last] = values
        for name in named:
            self._written(block, name)
        self.inverter.command(self._commands())
        return True

    def _written(self, block: Block, name: str) -> None:
        if name.startswith("Adpt") and block.raw(name):
            group = curves.group_of(block.id)
            is_sound = block.raw(name) == 2 and self._is_sound(block)
            if is_sound:
                block.put(**{f"{group}[0].{k}": v for k, v in curves.settable(block, 1).items()})
            block.put(**{f"Adpt{group}Rslt": 1 if is_sound else 2})
        timers = {k: f"{k}RvrtTms" for k in _REVERTING if block.id == 704}
        timers |= {k: timer for k, (model, timer, *_) in _EXPIRING.items() if block.id == model}
        for prefix, timer in timers.items():
            if name.startswith(prefix) or name == timer:
                self._timers.pop(prefix, None)
                if seconds := block.raw(timer):
                    self._timers[prefix] = seconds

    def _is_sound(self, block: Block) -> bool:
        """A curve's points must be there, and in order."""
        for name, (model, group, *_) in curves.CURVES.items():
            if model == block.id:
                if (block.raw(f"Crv[1].{group}ActPt") or 0) > _COUNTS["NPt"]:
                    return False
                xs = [x for x, _ in self._points(name, 1)]
                if not group and xs != sorted(xs):
                    return False
        return True

    def run_timers(self, seconds: float) -> None:
        for prefix in [*self._timers]:
            self._timers[prefix] -= seconds
            if self._timers[prefix] > 0:
                continue
            del self._timers[prefix]
            if prefix in _REVERTING:
                controls, pairs = (
                    self.blocks[704],
                    {**_REVERTING[prefix], f"{prefix}Ena": f"{prefix}EnaRvrt"},
                )
                controls.put(**{name: controls.get(after) or 0 for name, after in pairs.items()})
            else:
                model, _, name, value = _EXPIRING[prefix]
                self.blocks[model].put(**{name: value})
            self.inverter.command(self._commands())

    def _number(self, model: int, name: str) -> float:
        return (self.blocks[model].get(name) if model in self.blocks else None) or 0.0

    def _commands(self) -> Commands:
        number, told = self._number, Commands()
        percent = (number(702, "WMax") or number(121, "WMax")) / 100
        if 704 not in self.blocks:
            told = replace(told, connect=bool(number(123, "Conn")))
            if number(123, "WMaxLim_Ena"):
                told = replace(told, generation_watts=number(123, "WMaxLimPct") * percent)
            if number(123, "VArPct_Ena"):
                told = replace(told, target_var=number(123, "VArWMaxPct") * percent)
            if mode := int(number(124, "StorCtl_Mod")):
                rate, watts = (
                    number(124, "WChaMax") / 100,
                    self.inverter.conditions.owner_watts or 0,
                )
                watts = max(watts, -number(124, "InWRte") * rate) if mode & 1 else watts
                watts = min(watts, number(124, "OutWRte") * rate) if mode & 2 else watts
                told = replace(told, target_watts=watts)
            return told
        told = replace(told, connect=bool(number(703, "ES")), support=self._support(percent))
        if number(704, "WMaxLimPctEna"):
            told = replace(told, generation_watts=number(704, "WMaxLimPct") * percent)
        if number(704, "WSetEna"):
            watts = (
                number(704, "WSet") if number(704, "WSetMod") else number(704, "WSetPct") * percent
            )
            told = replace(told, target_watts=watts)
        if number(704, "VarSetEna"):
            told = replace(told, target_var=number(704, "VarSet"))
        if number(704, "PFWInjEna"):
            sign = -1 if number(704, "PFWInj.Ext") else 1
            told = replace(told, generating_power_factor=sign * number(704, "PFWInj.PF"))
        return told

    def _points(self, name: str, index: int) -> list[tuple[float, float]]:
        model, group, x, y = curves.CURVES[name]
        prefix = f"Crv[{index}].{group}"
        return [
            (
                self._number(model, f"{prefix}Pt[{n}].{x}"),
                self._number(model, f"{prefix}Pt[{n}].{y}"),
            )
            for n in range(int(self._number(model, f"{prefix}ActPt")))
        ]

    def _support(self, percent: float) -> GridSupport:
        found: dict[str, Any] = {}
        trips: list[TripPoint] = []
        for name, (model, group, x_name, y_name) in curves.CURVES.items():
            if not self._number(model, "Ena") or not (points := self._points(name, 0)):
                continue
            if not group:
                x_unit, y_unit, key = 0.01 if x_name == "V" else percent, percent, name
                if self._number(model, "Crv[0].DeptRef") in (1, 2):  # else of its watts, or its VA
                    of_vars = self.inverter.nameplate.max_var / 100, name
                    y_unit, key = of_vars if y_name == "Var" else (0.01, "volt_watt_of_sun")
                found[key] = Curve(tuple((x * x_unit, y * y_unit) for x, y in points))
            elif group != "MayTrip.":
                over = name.startswith("h")
                trips += [
                    TripPoint("voltage", over, level / 100, seconds)
                    if y_name == "V"
                    else TripPoint("frequency", over, level, seconds)
                    for seconds, level in points
                ]
        if self._number(curves.DROOP, "Ena"):
            names = [*curves.NUMBERS[curves.DROOP].values()][:4]
            found["droop"] = FrequencyDroop(
                *(self._number(curves.DROOP, f"Ctl[0].{n}") for n in names)
            )
        return GridSupport(**found, trips=tuple(trips))
