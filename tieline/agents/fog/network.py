"""Bandwidth and delay with and without a fog node. Sizes are bytes, and rates bits a second."""

from dataclasses import dataclass

from gridcore.vocabulary import InvalidValueError

FRAGMENT_BYTES = 1500


@dataclass(frozen=True)
class Sizes:
    """The parts of a message."""

    header: int
    value: int
    battery: int
    record: int  # one home's total, as the fog node sends it

    def home_message(self, appliances: int) -> int:
        """The bytes in which a home reports its battery and that many `appliances`."""
        return self.header + appliances * self.value + self.battery

    def fog_message(self, homes: int) -> int:
        """The bytes in which a fog node reports that many `homes`."""
        return self.header + homes * self.record

    def scheduling_input(self, jobs: int, slots: int) -> int:
        """The bytes of one home's scheduling problem, with so many `jobs` and `slots`.

        Five fields a job, and for each slot the fixed load, each job's value and the battery.
        """
        return (
            self.header + 5 * jobs * self.value + slots * ((1 + jobs) * self.value + self.battery)
        )


def sent_bits(size: int, bit_error_rate: float) -> float:
    """The mean bits on the link for a message of `size` bytes.

    Each fragment is resent until it is whole. Raises InvalidValueError unless `bit_error_rate` is
    from 0 to 0.01.
    """
    if not 0 <= bit_error_rate <= 0.01 or size < 0:
        raise InvalidValueError("give a size of 0 or more, and a bit error rate from 0 to 0.01")

    def until_whole(bits: int) -> float:
        return float(bits * (1 - bit_error_rate) ** -bits)

    full, rest = divmod(size, FRAGMENT_BYTES)
    return full * until_whole(8 * FRAGMENT_BYTES) + until_whole(8 * rest)


def bandwidth(size: int, senders: int, bit_error_rate: float, period: float = 15.0) -> float:
    """Bits a second on the wide-area link, at its `bit_error_rate`.

    Each of `senders` sends `size` bytes every `period` seconds: every home for cloud-only, and one
    node with fog.
    """
    return senders * sent_bits(size, bit_error_rate) / period


def transfer_delay(size: int, bit_error_rate: float, link_rate: float) -> float:
    """Seconds for a problem of `size` bytes to go out, and an answer as large to come back.

    The link carries `link_rate` bits a second, at its `bit_error_rate`.
    """
    return 2 * sent_bits(size, bit_error_rate) / link_rate


def scheduling_delay(
    operations: float, speed: float, largest_input: int, bit_error_rate: float, link_rate: float
) -> float:
    """Seconds to compute `operations` at `speed` a second, plus the slowest home's transfer.

    That is `transfer_delay` for `largest_input` bytes, `bit_error_rate` and `link_rate`.
    """
    return operations / speed + transfer_delay(largest_input, bit_error_rate, link_rate)
