"""The CSIP procedures that are a timetable of DER controls. Both suites play the same ones.

Times are in slots. SY is the system's program; LOCAL, that of a service point or a transformer,
outranks it. Under an aggregator one device has both programs, and another has SY alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from conformance.sep2.documents import Fields, scaled

SY, LOCAL = "SY", "LOCAL"
PRIMACY = {SY: 120, LOCAL: 70}
RUNS = (1, 2, 3)


@dataclass(frozen=True)
class Curve:
    kind: int
    points: tuple[tuple[int, int], ...]
    y_reference: int = 0


@dataclass(frozen=True)
class Control:
    program: str
    modes: Fields
    start: int = 0
    slots: int = 1
    responses: tuple[int, ...] = RUNS  # from a device that has both programs
    late: bool = False  # published only once the first control runs


@dataclass(frozen=True)
class Scenario:
    id: str
    title: str
    controls: tuple[Control, ...] = ()
    defaults: Mapping[str, int] = field(default_factory=dict)  # opModMaxLimW by program
    rules: tuple[str, ...] = ()  # those that it shows of a client, beyond RSP-6
    needs: tuple[str, ...] = ()
    aggregator: bool = False

    @property
    def programs(self) -> list[str]:
        used = {*self.defaults, *(control.program for control in self.controls)}
        return [program for program in PRIMACY if program in used]


def limit(hundredths: int) -> Fields:
    return {"opModMaxLimW": hundredths}


def _mode(id: str, title: str, *needs: str, **modes: object) -> Scenario:
    rules = ("DER-10",) if any(isinstance(mode, Curve) for mode in modes.values()) else ()
    return Scenario(id, title, (Control(LOCAL, modes),), rules=rules, needs=needs)


_FACTOR = {"opModFixedPFInjectW": {"displacement": 950, "excitation": True, "multiplier": -3}}
_VOLT_VAR = Curve(11, ((9200, 4400), (9800, 0), (10200, 0), (10800, -4400)), 2)
_VOLT_WATT = Curve(12, ((10600, 10000), (11000, 2000)), 1)
_DROOP = {"dBOF": 36, "dBUF": 36, "kOF": 50, "kUF": 50, "openLoopTms": 500}
_BOTH = {SY: 9000, LOCAL: 8000}


def _overlap(id: str, title: str, first: str, same: bool, *, late: bool = False) -> Scenario:
    beaten = (1, 2, 7) if late else (1, 7)
    system = Control(SY, limit(6000), 0, 3, beaten if same else RUNS)
    local = Control(LOCAL, limit(4000) if same else _FACTOR, 0, 3)
    if late:
        controls = replace(system, slots=5), replace(local, start=2, slots=1, late=True)
    elif first == SY:
        controls = system, replace(local, start=1)
    else:
        controls = local, replace(system, start=1)
    rules = ("EVT-7", "EVT-11" if late else "EVT-10", "EVT-13") if same else ("EVT-9",)
    return Scenario(id, title, controls, _BOTH, (*rules, "DER-2"))


def _under_aggregator(id: str, scenario: Scenario) -> Scenario:
    title = f"Under an aggregator: {scenario.title[0].lower()}{scenario.title[1:]}"
    return replace(scenario, id=id, title=title, aggregator=True, rules=(*scenario.rules, "CSIP-2"))


_ONE = (Control(LOCAL, limit(5000)),)
_DIRECT = (
    Scenario(
        "CORE-012",
        "One program with a default, a control and a curve",
        (Control(LOCAL, {"opModVoltVar": _VOLT_VAR}),),
        {LOCAL: 8000},
        ("DER-2", "DER-10"),
    ),
    Scenario(
        "CORE-013",
        "Two programs with the same timetable, ranked by primacy",
        (Control(SY, limit(6000), responses=(1, 7)), Control(LOCAL, limit(4000))),
        rules=("EVT-7",),
    ),
    _mode(
        "BASIC-004",
        "Voltage ride-through",
        opModHVRTMustTrip=Curve(5, ((16, 12000), (1300, 11000)), 4),
        opModLVRTMustTrip=Curve(10, ((200, 5000), (2100, 8800)), 4),
    ),
    _mode(
        "BASIC-005",
        "Frequency ride-through",
        opModHFRTMustTrip=Curve(2, ((16, 6200), (30000, 6120))),
        opModLFRTMustTrip=Curve(7, ((16, 5650), (30000, 5850))),
    ),
    _mode("BASIC-006", "Volt-var", opModVoltVar=_VOLT_VAR),
    _mode("BASIC-008", "Fixed power factor", **_FACTOR),
    _mode("BASIC-009", "Connect and energize", opModConnect=True, opModEnergize=False),
    _mode("BASIC-010", "Active power limit", opModMaxLimW=6000),
    _mode("BASIC-011", "Volt-watt", opModVoltWatt=_VOLT_WATT),
    _mode(
        "BASIC-012",
        "Frequency-watt and droop",
        opModFreqDroop=_DROOP,
        opModFreqWatt=Curve(0, ((6020, 10000), (6150, 0)), 1),
    ),
    _mode("BASIC-013", "Active power as a share", "fixed-power", opModFixedW=4000),
    _mode("BASIC-014", "Active power in watts", "target-power", opModTargetW=scaled(2000)),
    _mode(
        "BASIC-015",
        "Several modes in one control",
        opModMaxLimW=7000,
        opModVoltVar=_VOLT_VAR,
        opModVoltWatt=_VOLT_WATT,
    ),
    Scenario("BASIC-016", "Two defaults and no event", (), _BOTH, ("DER-2",)),
    Scenario("BASIC-017", "One event and no default", _ONE),
    Scenario("BASIC-018", "Default, event, default", _ONE, {LOCAL: 8000}, ("DER-2",)),
    Scenario("BASIC-019", "Two events in turn", (*_ONE, Control(LOCAL, limit(3000), 2))),
    Scenario("BASIC-020", "Events of two programs in turn", (*_ONE, Control(SY, limit(3000), 2))),
    _overlap("BASIC-021", "Same mode; the system's event starts first", SY, True),
    _overlap("BASIC-022", "Same mode; the local event starts first", LOCAL, True),
    _overlap("BASIC-023", "Same mode; the local event arrives late", SY, True, late=True),
    _overlap("BASIC-024", "Different modes; the system's event starts first", SY, False),
    _overlap("BASIC-025", "Different modes; the local event starts first", LOCAL, False),
    _overlap("BASIC-026", "Different modes; the local event arrives late", SY, False, late=True),
)
_AS_DIRECT = {f"AGG-{n:03}": f"BASIC-{n + 14:03}" for n in range(2, 13)}

SCENARIOS = (
    *_DIRECT,
    *(_under_aggregator(id, s) for id, like in _AS_DIRECT.items() for s in _DIRECT if s.id == like),
    _under_aggregator(
        "UTIL-004", Scenario("", "A control reaches all in its scope", (Control(SY, limit(5000)),))
    ),
)
