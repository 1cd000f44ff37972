"""The released import path of `tieline.agents.fog.network`."""

from tieline.agents.fog.network import Sizes, bandwidth, scheduling_delay, sent_bits, transfer_delay

__all__ = ["Sizes", "bandwidth", "scheduling_delay", "sent_bits", "transfer_delay"]
