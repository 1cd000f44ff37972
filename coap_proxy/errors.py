"""What can go wrong between the proxy, its clients and its targets."""

from gridcore.errors import TielineError


class CoapError(TielineError):
    """The root of this package's errors."""


class SettingsError(CoapError, ValueError):
    """A bad setting. As a ValueError, msgspec reports it with the table that holds it."""


class BadTarget(CoapError):
    """A target URI that cannot be understood."""


class Forbidden(CoapError):
    """A request that the configured targets do not allow."""


class Unreachable(CoapError):
    """The target cannot be resolved, or its port is closed."""


class NoAnswer(Unreachable):
    """The target did not answer within its timeout."""


class BadAnswer(CoapError):
    """The target's answer is too large, malformed or not authentic."""


class Refused(CoapError):
    """The appliance answered, and will not do what was asked."""


class SenmlError(CoapError):
    """A payload that is not SenML."""
