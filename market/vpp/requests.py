"""The operator's way to ask a plant for something."""

from gridcore.facts import Fact
from gridcore.uplink import Order


class ActivationRequested(Fact, frozen=True):
    """The plant of `group` treats the order as one from upstream, and answers to nobody."""

    group: str
    order: Order
