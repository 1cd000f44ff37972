"""How an exchange with a server fails, in either protocol."""

from gridcore.errors import TielineError


class RegistrationError(TielineError):
    """The server does not admit this device, or is not the one that it was meant for."""


class TransportError(TielineError):
    """No message came back. `status` is HTTP's, also over XMPP, or None if there was no answer.

    `message` says why in words, and `retry_after` is the seconds that the server asked to wait.
    """

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after

    @property
    def is_outage(self) -> bool:
        """Whether other requests would now fail too."""
        return self.status in (None, 429) or self.retry_after > 0

    @property
    def is_final(self) -> bool:
        """Whether sending the same message again would be pointless."""
        return self.status in (400, 404, 406, 413, 501)
