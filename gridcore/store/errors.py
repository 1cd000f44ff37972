"""Whose fault a database error is: the database's, or that of one caller's data."""

import sqlite3

from sqlalchemy import Engine
from sqlalchemy.exc import DataError, DBAPIError, InterfaceError, OperationalError

from gridcore.errors import TielineError
from gridcore.vocabulary import InvalidValueError

# SQLSTATEs, or their classes.
_OUTAGE = ("08", "25006", "28", "3D", "53", "57P", "58", "XX")
_CONTENTION = ("40", "55P03")  # a deadlock, or the time limit on a lock
_TRANSIENT = (*_CONTENTION, "57014")
_BAD_DATA = ("22", "54")
_SQLITE_OUTAGE = {
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL, sqlite3.SQLITE_NOMEM),
    *(sqlite3.SQLITE_PERM, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_FULL),
    *(sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB),
}


class StoreUnavailableError(TielineError):
    """The database is away, full or damaged. The write is not acknowledged; try again later."""


def _sqlstate(error: DBAPIError) -> str:
    return getattr(error.orig, "sqlstate", None) or ""


def _sqlite_code(error: DBAPIError) -> int:
    code: int = getattr(error.orig, "sqlite_errorcode", 0)
    return code & 0xFF


def is_outage(error: Exception) -> bool:
    """Whether nothing more can be done in this transaction, whoever asks."""
    if not isinstance(error, DBAPIError):
        return False
    if isinstance(error.orig, sqlite3.Error):
        return _sqlite_code(error) in _SQLITE_OUTAGE
    if error.connection_invalidated:
        return True
    if state := _sqlstate(error):
        return state.startswith(_OUTAGE)
    return isinstance(error, OperationalError | InterfaceError)  # no server answered


def is_contention(error: Exception) -> bool:
    return isinstance(error, DBAPIError) and _sqlstate(error).startswith(_CONTENTION)


def _cause(error: Exception) -> str:
    return " ".join(str(getattr(error, "orig", error)).split())


def unavailable(engine: Engine, error: Exception) -> StoreUnavailableError:
    return StoreUnavailableError(f"the database {engine.url} is unavailable: {_cause(error)}")


def for_caller(engine: Engine, error: Exception) -> Exception:
    """What to raise to the one caller whose statement failed."""
    if not isinstance(error, DBAPIError):
        return error
    told: Exception
    if _sqlstate(error).startswith(_TRANSIENT):
        told = unavailable(engine, error)
    elif _sqlstate(error).startswith(_BAD_DATA) or isinstance(error, DataError):
        cause = str(error.orig).partition("\n")[0]
        told = InvalidValueError(
            f"the database cannot take a value ({cause}); give shorter or plainer ones"
        )
    else:
        return error
    told.__cause__ = error
    return told


class LockedError(StoreUnavailableError):
    """A write gave up waiting for a lock that another transaction holds."""
