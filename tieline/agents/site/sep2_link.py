"""A site behind an IEEE 2030.5 client: its controls down, and its DER's resources up."""

from dataclasses import replace
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.client import Change, Client, mode_bitmaps
from ieee2030_5.client.modes import ALL_MODES
from ieee2030_5.client.programs import modes_of
from ieee2030_5.values import bits, scaled, text
from tieline.agents.site.controls import Controls, controls_of_change, grid_settings_of, share_of
from tieline.agents.site.hardware import InverterReading, MeterReading, Ratings
from tieline.agents.site.utility import Asked, samples_of

_MODES = {
    "limit": (
        *("energize", "max_lim_w", "max_lim_w_inject", "max_lim_w_absorb", "fixed_w", "target_w"),
        *("exp_lim_w", "imp_lim_w", "gen_lim_w", "load_lim_w"),
    ),
    "battery_target": ("storage_target_w",),
    "var": ("target_var", "fixed_var"),
    "power_factor": ("fixed_pf_inject_w",),
}
# In the order of alarmStatus's bits.
_ALARMS = (
    *("over_current", "over_voltage", "under_voltage", "over_frequency", "under_frequency"),
    *("voltage_imbalance", "current_imbalance", "manual_shutdown"),
)
_PV, _STORAGE, _PV_AND_STORAGE = 4, 80, 83
_CHARGES_AND_DISCHARGES, _OFF, _OPERATING, _MAINS = 0b11, 1, 2, 1


def modes_for(ratings: Ratings) -> frozenset[str]:
    names = [name for ability in ratings.abilities for name in _MODES.get(ability, (ability,))]
    return ALL_MODES & {f"op_mod_{name}" for name in names}


def _quantities(ratings: Ratings, prefix: str, max_watts: float) -> dict[str, Any]:
    given = {
        "max_w": (m.ActivePower, max_watts),
        "max_var": (m.ReactivePower, ratings.max_var),
        "max_va": (m.ApparentPower, ratings.max_va),
        "max_charge_rate_w": (m.ActivePower, ratings.charge_watts),
        "max_discharge_rate_w": (m.ActivePower, ratings.discharge_watts),
        "max_wh": (m.WattHour, ratings.capacity_wh),
        "v_nom": (m.VoltageRMS, ratings.volts),
    }
    return {f"{prefix}_{k}": kind(**scaled(value)) for k, (kind, value) in given.items() if value}


def stamped(old: Any, kind: type[Any], value: object, now: int) -> Any:
    """A status value keeps the time at which it came about."""
    return old if old and old.value == value else kind(date_time=now, value=value)


def status_of(der: InverterReading | None, now: int, last: m.DERStatus) -> m.DERStatus:
    """An inverter that does not answer is neither available nor known to operate."""
    alarms = der.alarms if der else frozenset()
    connected, operating = bool(der and der.connected), bool(der and der.operating)
    fault = bool(alarms - {*_ALARMS})
    flags = bytes([connected | bool(der) << 1 | operating << 2 | fault << 4])
    status = m.DERStatus(
        alarm_status=sum(1 << bit for bit, name in enumerate(_ALARMS) if name in alarms).to_bytes(
            4
        ),
        gen_connect_status=stamped(last.gen_connect_status, m.ConnectStatusType, flags, now),
        connect_status=stamped(
            last.connect_status, m.ConnectStatusType2, bytes([connected | operating << 1]), now
        ),
        operational_mode_status=stamped(
            last.operational_mode_status,
            m.OperationalModeStatusType,
            _OPERATING if operating else _OFF,
            now,
        ),
        reading_time=now,
    )
    if der and der.state_of_charge is not None:
        charge = round(min(max(der.state_of_charge, 0), 1) * 100) * 100
        status.state_of_charge_status = stamped(
            last.state_of_charge_status, m.StateOfChargeStatusType, charge, now
        )
    return status


class Sep2Link:
    def __init__(self, client: Client, ramp_percent_per_minute: float, nmi: str | None) -> None:
        self._client, self._nmi = client, nmi
        self._gradient = max(
            round(ramp_percent_per_minute * 100 / 60), bool(ramp_percent_per_minute)
        )
        self._change: Change | None = None
        self._confirmed: Change | None = None
        self._ratings: Ratings | None = None
        self._modes = ALL_MODES
        self._is_introduced = False
        self._status = m.DERStatus(reading_time=0)
        client.restrict(self._modes)

    @property
    def connected(self) -> bool:
        return self._client.connected

    def asked(self, ratings: Ratings) -> Asked:
        if (change := self._client.current) is None:
            return Asked(Controls(), {}, False)
        self._change = change
        controls = controls_of_change(
            change, ratings.max_watts, ratings.charge_watts, ratings.max_var
        )
        return Asked(controls, grid_settings_of(change), not change.provisional)

    async def describe(self, ratings: Ratings) -> None:
        client, now = self._client, self._client.server.now()
        if ratings != self._ratings:
            stores = "target" in ratings.abilities
            self._modes = modes_for(ratings)
            client.restrict(self._modes)
            maps = mode_bitmaps(self._modes)
            modes = (bits(maps.modes) | _CHARGES_AND_DISCHARGES * stores).to_bytes(4)
            storage = bytes(["op_mod_storage_target_w" in self._modes])
            kind = (
                _STORAGE if ratings.is_battery else _PV_AND_STORAGE if ratings.charge_watts else _PV
            )
            told: dict[str, Any] = {"set_grad_w": self._gradient} | (
                self._change.settings if self._change else {}
            )
            await client.send(
                m.DERCapability(
                    modes_supported=modes,
                    modes_supported2=maps.modes2,
                    doe_modes_supported=maps.doe_modes,
                    vpp_modes_supported=storage,
                    type=kind,
                    **_quantities(ratings, "rtg", ratings.rated_watts or ratings.max_watts),
                ),
                m.DERSettings(
                    updated_time=now, **told, **_quantities(ratings, "set", ratings.max_watts)
                ),
            )
            self._ratings, self._is_introduced = ratings, False
        if not self._is_introduced and (own := client.registration):
            if own.device_information_link:
                await client.send(self._information(ratings))
            if own.connection_point_link and self._nmi:
                await client.send(m.ConnectionPoint(connection_point_id=self._nmi))
            self._is_introduced = True

    def _information(self, ratings: Ratings) -> m.DeviceInformation:
        """SunSpec gives no dates, and no enterprise number."""
        return m.DeviceInformation(
            lfdi=self._client.lfdi,
            mf_date=0,
            mf_hw_ver="",
            mf_id=0,
            mf_info=text(ratings.maker),
            mf_model=text(ratings.model),
            mf_ser_num=text(ratings.serial),
            primary_power=_MAINS,
            secondary_power=0,
            sw_act_time=0,
            sw_ver=text(ratings.firmware),
        )

    async def applied(self, refused: frozenset[str]) -> None:
        if (change := self._change) is None or change is self._confirmed or not self._ratings:
            return
        modes = change.effective
        failed = {mode for mode, _ in modes_of(modes)} - self._modes
        failed |= ALL_MODES & {f"op_mod_{name}" for name in refused}
        if "target" not in self._ratings.abilities:  # panels alone cannot draw
            failed |= {"op_mod_fixed_w"} if (share_of(modes.op_mod_fixed_w) or 0) < 0 else set()
            failed |= (
                {"op_mod_target_w"}
                if modes.op_mod_target_w and modes.op_mod_target_w.value < 0
                else set()
            )
        await self._client.confirm(change, failed=failed)
        self._confirmed = change

    async def report(self, meter: MeterReading | None, der: InverterReading | None) -> None:
        for resource, values in samples_of(meter, der).items():
            await self._client.sample(resource, **values)
        status = status_of(der, self._client.server.now(), self._status)
        if replace(status, reading_time=self._status.reading_time) != self._status:
            await self._client.send(status)
            self._status = status
