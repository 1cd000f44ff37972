"""How an OpenADR exchange fails: in the application, or on the way."""

from enum import IntEnum

from gridcore.errors import TielineError


class Code(IntEnum):
    """The response codes of the profile."""

    OK = 200
    OUT_OF_SEQUENCE = 450
    NOT_ALLOWED = 451
    INVALID_ID = 452
    NOT_RECOGNISED = 453
    INVALID_DATA = 454
    COMPLIANCE = 459
    SIGNAL_UNSUPPORTED = 460
    REPORT_UNSUPPORTED = 461
    TARGET_MISMATCH = 462
    NOT_REGISTERED = 463
    DEPLOYMENT = 469


class ApplicationError(TielineError):
    """A valid message that is refused. The peer is told the `code` and the `description`."""

    def __init__(self, code: int, description: str) -> None:
        super().__init__(description)
        self.code = int(code)
