"""Devices, their readings and the dispatches to them, in no protocol's terms."""

from gridcore.control.backstops import BackstopStatus
from gridcore.control.claims import Source
from gridcore.control.delivery import Delivery, Outranked
from gridcore.control.in_force import Held, InForce
from gridcore.control.instructions import Backstop
from gridcore.control.reach import UnreachableError
from gridcore.devices.registry import ConflictError, NotFoundError
from gridcore.devices.standing_terms import StandingBid, StandingTerms
from gridcore.fleet.books import Books, Entry, Run
from gridcore.fleet.fleet import Fleet
from gridcore.fleet.prices import DatedPrice
from gridcore.fleet.state import State
from gridcore.fleet.upstream import Upstream
from gridcore.verification.baselines.results import BackTest, GroupBaseline, SiteBaseline, SiteUse

__all__ = [
    "BackTest",
    "Backstop",
    "BackstopStatus",
    "Books",
    "ConflictError",
    "DatedPrice",
    "Delivery",
    "Entry",
    "Fleet",
    "GroupBaseline",
    "Held",
    "InForce",
    "NotFoundError",
    "Outranked",
    "Run",
    "SiteBaseline",
    "SiteUse",
    "Source",
    "StandingBid",
    "StandingTerms",
    "State",
    "UnreachableError",
    "Upstream",
]
