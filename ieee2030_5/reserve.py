"""What a DER delivers now, above which DERAvailability counts its reserve. No I/O."""

from typing import NamedTuple


class Output(NamedTuple):
    """Delivered is positive. Where only the site's meter is known, its export stands in."""

    watts: float = 0.0
    var: float = 0.0
    of_site: bool = False

    @property
    def watts_in_use(self) -> float:
        return max(0.0, self.watts)

    def var_in_use(self, edition: str) -> float:
        """2018 reports the lesser reserve of the two directions, and 2023 that for delivery."""
        if self.of_site:  # what the site absorbs may be its loads'
            return max(0.0, self.var)
        return abs(self.var) if edition == "2018" else self.var
