"""Why a request is turned away, in the standard's terms and in words."""

from gridcore.errors import TielineError

# Error.reasonCode
BAD_FORMAT, BAD_VALUES, NO_ROOM, BAD_CONDITION = range(4)


class RequestError(TielineError):
    """Raised inside a write, it also undoes that write."""

    def __init__(
        self,
        message: str,
        status: int = 400,
        reason: int = BAD_VALUES,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.reason = reason
        self.headers = headers or {}


def not_found() -> RequestError:
    """One answer for what is absent and what is another's, so that neither can be told."""
    return RequestError("there is no such resource for this certificate", 404)
