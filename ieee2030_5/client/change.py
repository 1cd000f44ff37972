"""What a device is told to do."""

from dataclasses import dataclass, field, fields
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.client.limits import Source
from ieee2030_5.client.programs import Listed, modes_of


@dataclass(frozen=True, slots=True)
class Change:
    """All that is in force for a device from now on.

    The limits are in watts, and None where nothing sets one. A limit that came as a percentage
    is among them once the device has sent the DERSettings or DERCapability that it is a share of.
    `sources` says where each comes from, by "export", "import", "generation", "load", "connect"
    and "energize". A change is `provisional` while the client does not yet know the server's
    time, or has never read its programs; where that sets no limit, keep the device's safe one.
    """

    lfdi: bytes
    effective: m.DERControlBase  # a mode that is None is left to the device's own setting
    curves: dict[str, m.DERCurve]  # by mode, such as "op_mod_volt_var"
    settings: dict[str, int]  # from default controls, such as "set_grad_w"
    events: tuple[Listed, ...]  # of every function set, the best first
    at: int = field(compare=False)  # on the server's clock
    export_watts: float | None = None  # at the connection point
    import_watts: float | None = None
    generation_watts: float | None = None  # at the device
    load_watts: float | None = None
    connect: bool | None = None
    energize: bool | None = None
    sources: dict[str, Source] = field(default_factory=dict)
    provisional: bool = False

    def of(self, kind: type[m.Event]) -> list[Listed]:
        """The events in force of one class, such as `m.TextMessage`, the best first."""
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
