"""What a device is told to do."""

from dataclasses import dataclass, field, fields
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.client.programs import Listed, modes_of


@dataclass(frozen=True, slots=True)
class Change:
    """All that is in force for a device from now on."""

    lfdi: bytes
    effective: m.DERControlBase  # a mode that is None is left to the device's own setting
    curves: dict[str, m.DERCurve]  # by mode, such as "op_mod_volt_var"
    settings: dict[str, int]  # from default controls, such as "set_grad_w"
    events: tuple[Listed, ...]  # of every function set, the best first
    at: int = field(compare=False)  # on the server's clock

    def of(self, kind: type[m.Event]) -> list[Listed]:
        return [one for one in self.events if isinstance(one.event, kind)]

    def as_report(self) -> m.CurrentDERControls:
        """The modes in force, for a device that applies them all to `send` to a 2023 server."""
        known = {part.name for part in fields(m.CurrentDERControls)}
        modes: dict[str, Any] = {
            mode: self.curves.get(mode, value)
            for mode, value in modes_of(self.effective)
            if mode in known
        }
        return m.CurrentDERControls(**modes, updated_time=self.at)
