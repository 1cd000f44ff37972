"""How joining a server fails, in either protocol."""

from gridcore.errors import TielineError


class RegistrationError(TielineError):
    """The server does not admit this device, or is not the one that it was meant for."""
