"""The DER modes by name, and their bits in the standard's bitmaps. No I/O."""

import difflib
from collections.abc import Collection
from typing import NamedTuple

from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.values import bits

# In the order of their bits, from bit 2 of DERControlType on into DERControlType2.
_NAMES = """
connect energize fixed_pf_absorb_w fixed_pf_inject_w fixed_var fixed_w freq_droop freq_watt
hfrt_may_trip hfrt_must_trip hvrt_may_trip hvrt_momentary_cessation hvrt_must_trip lfrt_may_trip
lfrt_must_trip lvrt_may_trip lvrt_momentary_cessation lvrt_must_trip max_lim_w target_var target_w
volt_var volt_watt watt_pf watt_var delta_var delta_w fixed_v grid_connect_permit island_permit
max_lim_pct_va_absorb max_lim_pct_va_inject max_lim_pct_var_absorb max_lim_pct_var_inject
max_lim_pct_w_absorb max_lim_var_absorb max_lim_var_inject max_lim_w_absorb max_lim_w_inject
target_v
"""
_STANDARD = tuple(f"op_mod_{name}" for name in _NAMES.split())
_ENVELOPE = tuple(f"op_mod_{name}_lim_w" for name in ("exp", "imp", "gen", "load"))
ALL_MODES = frozenset({*_STANDARD, *_ENVELOPE, "op_mod_storage_target_w"})
WITH_LOAD = ALL_MODES | {"load"}  # a load control counts as one more mode


class ModeBitmaps(NamedTuple):
    """The values for a DERCapability's `..._supported` or a DERSettings' `..._enabled` fields."""

    modes: bytes
    modes2: bytes  # the 2023 edition's further modes
    doe_modes: bytes  # CSIP-AUS's four limits


def check_modes(modes: Collection[str]) -> None:
    if isinstance(modes, str):
        raise TielineError(f"modes is one text; give a set, such as {{{modes!r}}}")
    for name in sorted(set(modes) - WITH_LOAD, key=str):
        close = difflib.get_close_matches(str(name), ALL_MODES, n=1, cutoff=0.4)
        hint = f"did you mean {close[0]}?" if close else "name fields of DERControlBase"
        raise TielineError(f"there is no DER mode {name!r}; {hint}")


def mode_bitmaps(modes: Collection[str]) -> ModeBitmaps:
    """The bitmaps in which a device tells its server of these modes.

    `modes` are fields of DERControlBase, such as "op_mod_exp_lim_w". Raises TielineError for a
    name that is none.
    """
    check_modes(modes)
    envelope = sum(1 << bit for bit, name in enumerate(_ENVELOPE) if name in modes)
    return ModeBitmaps(*mode_bits(modes), bytes([envelope]))


def mode_bits(modes: Collection[str]) -> tuple[bytes, bytes]:
    """As DERControlType and DERControlType2."""
    every = sum(1 << bit for bit, name in enumerate(_STANDARD, 2) if name in modes)
    return (every % 2**32).to_bytes(4), (every >> 32).to_bytes(4)


def disabled_by(settings: m.DERSettings) -> frozenset[str]:
    """The modes that the settings switch off. A bitmap that is absent switches off none."""
    maps = (
        (settings.modes_enabled, enumerate(_STANDARD[:30], 2)),
        (settings.modes_enabled2, enumerate(_STANDARD[30:])),
        (settings.doe_modes_enabled, enumerate(_ENVELOPE)),
    )
    return frozenset(
        name
        for enabled, names in maps
        for bit, name in names
        if enabled is not None and not bits(enabled) >> bit & 1
    )
