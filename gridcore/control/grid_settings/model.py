"""Grid settings in engineering units, as a file has them. What makes no sense cannot be built.

Voltages are in percent of nominal. As in the grid codes, what an inverter supplies is positive.
"""

from itertools import pairwise
from typing import Generic, Literal, TypeAlias, TypeVar

from msgspec import Struct
from msgspec.structs import astuple

from gridcore.control.grid_settings.checks import (
    FREQUENCY,
    POWER_FACTOR,
    RESPONSE,
    SHARE,
    TRIP_VOLTAGE,
    VOLTAGE,
    WAIT,
    Range,
    check_curve,
    check_falling,
)
from gridcore.vocabulary import InvalidValueError

VarBase: TypeAlias = Literal["max_va", "max_w", "max_var", "available_var"]

# An inverter follows one of these at a time.
REACTIVE = ("volt_var", "watt_var", "watt_power_factor", "power_factor")

_MOST_STAGES = 4  # each takes two of a curve's ten points
_GRADIENT = Range(0, 100, " % a second")


class _Table(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class VoltVar(_Table, frozen=True, kw_only=True):
    """Reactive power by voltage, in percent of `percent_of`."""

    voltage_percent: tuple[float, ...]
    var_percent: tuple[float, ...]
    percent_of: VarBase
    response_seconds: float | None = None

    def __post_init__(self) -> None:
        check_curve(
            ("voltage_percent", self.voltage_percent, VOLTAGE),
            ("var_percent", self.var_percent, SHARE),
        )
        check_falling("var_percent", self.var_percent, "drive the voltage further from nominal")
        RESPONSE.check("response_seconds", self.response_seconds)


class VoltWatt(_Table, frozen=True, kw_only=True):
    """The most active power by voltage, in percent of `percent_of`."""

    voltage_percent: tuple[float, ...]
    watt_percent: tuple[float, ...]
    percent_of: Literal["max_w", "available_w"] = "max_w"
    response_seconds: float | None = None

    def __post_init__(self) -> None:
        check_curve(
            ("voltage_percent", self.voltage_percent, VOLTAGE),
            ("watt_percent", self.watt_percent, SHARE),
        )
        _check_watts(self.watt_percent, "voltage")
        RESPONSE.check("response_seconds", self.response_seconds)


class FrequencyWatt(_Table, frozen=True, kw_only=True):
    """The most active power by frequency, in percent of the rating."""

    hz: tuple[float, ...]
    watt_percent: tuple[float, ...]
    response_seconds: float | None = None

    def __post_init__(self) -> None:
        check_curve(("hz", self.hz, FREQUENCY), ("watt_percent", self.watt_percent, SHARE))
        _check_watts(self.watt_percent, "frequency")
        RESPONSE.check("response_seconds", self.response_seconds)


def _check_watts(percents: tuple[float, ...], quantity: str) -> None:
    check_falling("watt_percent", percents, f"drive a high {quantity} higher")
    if 0 < percents[0] <= 1:
        raise InvalidValueError(
            f"`watt_percent` begins at {percents[0]:g} %, which would all but stop the inverter; "
            "give percent, not per unit"
        )


def _check_nominal(
    name: str, levels: tuple[float, ...], percents: tuple[float, ...], nominal: float
) -> None:
    if any(x <= nominal and y <= 0 for x, y in zip(levels, percents, strict=True)):
        raise InvalidValueError(f"[{name}] allows no output at the nominal {nominal:g}")


class WattVar(_Table, frozen=True, kw_only=True):
    """Reactive power, in percent of `percent_of`, by active power in percent of the rating."""

    watt_percent: tuple[float, ...]
    var_percent: tuple[float, ...]
    percent_of: VarBase

    def __post_init__(self) -> None:
        check_curve(
            ("watt_percent", self.watt_percent, SHARE), ("var_percent", self.var_percent, SHARE)
        )


class WattPowerFactor(_Table, frozen=True, kw_only=True):
    """The power factor by active power, in percent of the rating."""

    watt_percent: tuple[float, ...]
    factor: tuple[float, ...]
    absorbing: bool

    def __post_init__(self) -> None:
        check_curve(
            ("watt_percent", self.watt_percent, SHARE), ("factor", self.factor, POWER_FACTOR)
        )


class FixedPowerFactor(_Table, frozen=True, kw_only=True):
    """The power factor while it generates, supplying reactive power unless `absorbing`."""

    factor: float
    absorbing: bool | None = None

    def __post_init__(self) -> None:
        POWER_FACTOR.check("factor", self.factor)
        if self.absorbing is None and self.factor != 1:
            raise InvalidValueError("say whether it is `absorbing` reactive power: true or false")


class FrequencyDroop(_Table, frozen=True, kw_only=True):
    """Beyond a dead band, a change of frequency by the droop moves the whole rating."""

    over_deadband_hz: float
    under_deadband_hz: float
    over_droop_percent: float
    under_droop_percent: float
    response_seconds: float

    def __post_init__(self) -> None:
        deadband = Range(0, 5, " Hz", 3, "; give its distance from the nominal frequency")
        droop = Range(0.5, 20, " %", 1, "; a droop of 0.05 per unit is 5 %")
        for side in ("over", "under"):
            deadband.check(f"{side}_deadband_hz", getattr(self, f"{side}_deadband_hz"))
            droop.check(f"{side}_droop_percent", getattr(self, f"{side}_droop_percent"))
        RESPONSE.check("response_seconds", self.response_seconds)


class VoltageStage(_Table, frozen=True, kw_only=True):
    """Reached once the voltage has been beyond `voltage_percent` for `seconds`."""

    voltage_percent: float
    seconds: float

    def __post_init__(self) -> None:
        TRIP_VOLTAGE.check("voltage_percent", self.voltage_percent)
        WAIT.check("seconds", self.seconds)

    @property
    def level(self) -> float:
        return self.voltage_percent


class FrequencyStage(_Table, frozen=True, kw_only=True):
    """Reached once the frequency has been beyond `hz` for `seconds`."""

    hz: float
    seconds: float

    def __post_init__(self) -> None:
        FREQUENCY.check("hz", self.hz)
        WAIT.check("seconds", self.seconds)

    @property
    def level(self) -> float:
        return self.hz


Stage = TypeVar("Stage", VoltageStage, FrequencyStage)


class RideThrough(_Table, Generic[Stage], frozen=True, kw_only=True):
    """On one side of nominal: when an inverter must trip, may trip, and pauses its output.

    Internal: `check`.
    """

    must_trip: tuple[Stage, ...] = ()
    may_trip: tuple[Stage, ...] = ()
    momentary_cessation: tuple[Stage, ...] = ()

    def __post_init__(self) -> None:
        if not any(astuple(self)):
            raise InvalidValueError("it is empty; give `must_trip`, or leave the table out")
        if max(map(len, astuple(self))) > _MOST_STAGES:
            raise InvalidValueError(f"each list holds at most {_MOST_STAGES} stages")

    def check(self, name: str, nominal: float) -> None:
        """Raise InvalidValueError unless the stages suit the table `name` and `nominal`."""
        sign, side = (1, "above") if name.startswith("over") else (-1, "below")
        if self.momentary_cessation and name.endswith("frequency"):
            raise InvalidValueError(f"[{name}]: only a voltage has a momentary cessation")
        for stages in astuple(self):
            nearest_first = sorted(stages, key=lambda stage: sign * stage.level)
            if stages and sign * (nearest_first[0].level - nominal) <= 0:
                raise InvalidValueError(
                    f"[{name}]: {nearest_first[0].level:g} is not {side} the nominal {nominal:g}, "
                    "so an inverter would never run"
                )
            for near, far in pairwise(nearest_first):
                if far.level == near.level or far.seconds >= near.seconds:
                    raise InvalidValueError(
                        f"[{name}]: {far.level:g} after {far.seconds:g} s is never reached before "
                        f"{near.level:g} after {near.seconds:g} s; a further stage must be quicker"
                    )


class Ramps(_Table, frozen=True, kw_only=True):
    """How fast its output changes, in percent of the rating. 0 is without limit."""

    percent_per_second: float | None = None
    soft_start_percent_per_second: float | None = None

    def __post_init__(self) -> None:
        _require_some(self)
        for name in self.__struct_fields__:
            _GRADIENT.check(name, getattr(self, name))


class EnterService(_Table, frozen=True, kw_only=True):
    """When an inverter may start, or start again after a trip."""

    min_voltage_percent: float | None = None
    max_voltage_percent: float | None = None
    min_hz: float | None = None
    max_hz: float | None = None
    delay_seconds: float | None = None
    ramp_seconds: float | None = None
    random_delay_seconds: float | None = None

    def __post_init__(self) -> None:
        _require_some(self)
        ranges = {"percent": VOLTAGE, "hz": FREQUENCY, "seconds": WAIT}
        for name in self.__struct_fields__:
            ranges[name.rpartition("_")[2]].check(name, getattr(self, name))


def _require_some(table: _Table) -> None:
    if all(value is None for value in astuple(table)):
        raise InvalidValueError(f"it is empty; give any of {', '.join(table.__struct_fields__)}")


class GridSettings(_Table, frozen=True, kw_only=True):
    """One audience's settings. A table that is left out is inherited, unless it is `off`."""

    nominal_hz: Literal[50, 60] | None = None
    off: tuple[str, ...] = ()
    volt_var: VoltVar | None = None
    watt_var: WattVar | None = None
    watt_power_factor: WattPowerFactor | None = None
    power_factor: FixedPowerFactor | None = None
    volt_watt: VoltWatt | None = None
    frequency_watt: FrequencyWatt | None = None
    frequency_droop: FrequencyDroop | None = None
    over_voltage: RideThrough[VoltageStage] | None = None
    under_voltage: RideThrough[VoltageStage] | None = None
    over_frequency: RideThrough[FrequencyStage] | None = None
    under_frequency: RideThrough[FrequencyStage] | None = None
    ramps: Ramps | None = None
    enter_service: EnterService | None = None

    def __post_init__(self) -> None:
        for name in self.off:
            if name not in TABLES:
                raise InvalidValueError(f"`off` takes any of {', '.join(TABLES)}; not {name!r}")
            if getattr(self, name) is not None:
                raise InvalidValueError(f"[{name}] is both given and `off`; choose one")
        if len(reactive := [name for name in REACTIVE if getattr(self, name)]) > 1:
            raise InvalidValueError(
                f"[{reactive[0]}] and [{reactive[1]}] both set the reactive power, and an "
                "inverter follows only one; keep one"
            )
        self._check_band("voltage", "voltage_percent", 100)
        if frequencies := self._frequencies():
            if self.nominal_hz is None:
                raise InvalidValueError("give `nominal_hz = 50` or `60` above the first table")
            if stray := [hz for hz in frequencies if abs(hz - self.nominal_hz) > 10]:
                raise InvalidValueError(f"{stray[0]:g} Hz is too far from {self.nominal_hz} Hz")
            self._check_band("frequency", "hz", self.nominal_hz)
        if curve := self.frequency_watt:
            _check_nominal("frequency_watt", curve.hz, curve.watt_percent, self.nominal_hz or 0)
        if limit := self.volt_watt:
            _check_nominal("volt_watt", limit.voltage_percent, limit.watt_percent, 100)

    def _frequencies(self) -> list[float]:
        found = [*self.frequency_watt.hz] if self.frequency_watt else []
        for table in filter(None, (self.over_frequency, self.under_frequency)):
            found += [stage.hz for stages in astuple(table) for stage in stages]
        if window := self.enter_service:
            found += filter(None, (window.min_hz, window.max_hz))
        return found

    def _check_band(self, quantity: str, unit: str, nominal: float) -> None:
        """From nominal outwards come the limit of entering service, and then the trips."""
        for side, end, sign in (("over", "max", 1), ("under", "min", -1)):
            name, key = f"{side}_{quantity}", f"{end}_{unit}"
            trips, limit = getattr(self, name), getattr(self.enter_service, key, None)
            if trips:
                trips.check(name, nominal)
            if limit is None:
                continue
            if sign * (limit - nominal) <= 0:
                raise InvalidValueError(
                    f"[enter_service]: `{key} = {limit:g}` shuts out the nominal {nominal:g}, so "
                    "an inverter would never start"
                )
            for stage in trips.must_trip if trips else ():
                if sign * (limit - stage.level) > 0:
                    raise InvalidValueError(
                        f"[enter_service]: `{key} = {limit:g}` lets an inverter start where "
                        f"[{name}] trips it, at {stage.level:g}"
                    )


TABLES = GridSettings.__struct_fields__[2:]
