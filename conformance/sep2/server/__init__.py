"""The suite for an IEEE 2030.5 server."""

import contextlib
from collections.abc import AsyncIterator, Callable

from conformance import tls
from conformance.cases import Case, Rule, case
from conformance.http import HttpClient
from conformance.suite import Run, Suite
from conformance.trial import Trial
from gridcore.identity import Identity
from schemas import find_xsd


class Server(Trial):
    def __init__(self, run: Run, case: Case, http: HttpClient) -> None:
        super().__init__(run, case)
        self.http = http


@case("COMM-002", "HTTP-5", area="capability", stage="first")
async def entry_point(t: Server) -> None:
    """The configured address serves a valid DeviceCapability."""
    got = t.record(await t.http.request("GET", t.options.url or ""))
    t.expect(got.status == 200, f"{got}: expected 200, got {got.outcome}", got)
    got.theirs.validate(find_xsd("2018"))
    t.check_schema_verdicts()


@contextlib.asynccontextmanager
async def _open(run: Run) -> AsyncIterator[Callable[[Case], Trial]]:
    context = tls.client_context(Identity.load(run.options.identities[0]).credential)
    async with HttpClient(context, run.options.timeout) as http:
        yield lambda case: Server(run, case, http)


_RULES = [Rule("HTTP-5", "GET gives 200 and a valid body")]
SUITE = Suite("sep2-server", "IEEE 2030.5 server", "server", _RULES, [entry_point], _open)
