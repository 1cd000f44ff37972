"""The fleet's vocabulary from the device's side, over IEEE 2030.5."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from gridcore.clock import Clock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.uplink import Answer, Follower
from gridcore.vocabulary import Capability, Job, Offer, Reading
from ieee2030_5 import model as m
from ieee2030_5.client import translation
from ieee2030_5.client.client import Client
from ieee2030_5.client.memory import packed, unpacked
from ieee2030_5.client.relay import OrderRelay
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.reserve import Output

_JOBS_KEPT = 7 * 86_400
_OUTPUTS = ("power", "reactive_power")
_FRESH_SECONDS, _AHEAD = 3600, 5  # which readings tell the present output


class ClientUplink(Running):
    """An Uplink. A job that the server refuses comes back as a Grant of nothing.

    `follower` gets the orders, and each call to it has the settings' `timeout`. With `confirm=True`
    there, an order is reported started once `on_change` has returned with it. `identity`, `url`,
    `state` and the errors are those of `Client`, and `client` is the one beneath.
    """

    def __init__(
        self,
        identity: Identity | Path | str,
        follower: Follower,
        clock: Clock | None = None,
        *,
        url: str | None = None,
        state: Path | str | None = None,
        settings: ClientSettings | None = None,
    ) -> None:
        settings = settings or ClientSettings(trust_counts=True)
        settings = replace(settings, follow=settings.follow | {"bill"})
        self.client = Client(identity, url=url, state=state, settings=settings, clock=clock)
        agent = self.client._agent
        self._session = agent.session
        self._relay = OrderRelay(agent, follower, lambda: self._capability, self._job_of)
        agent.observer, agent.scheduler.scope = self._relay, translation.scope_of
        self.client._sync.outbox.on_refusal = self._relay.on_refusal
        self._known: dict[str, dict[str, Any]] = {}

    async def start(self) -> None:
        """Begin to connect and follow. It does not wait for the server."""
        await self.client.start()

    async def close(self) -> None:
        """Stop and disconnect. What is unsent stays in the state file for the next start."""
        await self.client.close()

    @property
    def connected(self) -> bool:
        return self.client.connected

    def _recall(self, kind: str) -> dict[str, Any]:
        if kind not in self._known:
            self._known[kind] = self._session.state.load(kind)
        return self._known[kind]

    def _keep(self, kind: str, key: str, value: Any) -> None:
        self._recall(kind)[key] = value
        self._session.state.put(kind, key, value)

    @property
    def _capability(self) -> Capability:
        return Capability(**self._recall("capability").get("", {}))

    async def report(self, readings: Sequence[Reading]) -> None:
        """Store readings for the server's mirrors. Consumption is positive."""
        await self.client.report(readings)
        before = self._output
        for one in sorted(readings, key=lambda reading: reading.end):
            tells = one.quantity in _OUTPUTS and one.resource in ("", "der")
            if tells and one.quality != "forecast":
                key, at = f"{one.resource}:{one.quantity}:{one.channel}", one.end.timestamp()
                if self._recall("output").get(key, (0,))[0] <= at <= self._session.now() + _AHEAD:
                    self._keep("output", key, (at, -one.value))
        if self._output != before:
            await self._send_reserve(self._capability)

    @property
    def _output(self) -> Output:
        """From the latest readings of the resource `der`, or else of the site."""
        since = self._session.now() - _FRESH_SECONDS
        known = {key: value for key, (at, value) in self._recall("output").items() if at >= since}
        part = "der" if any(key.startswith("der:") for key in known) else ""
        watts, var = (
            sum(value for key, value in known.items() if key.startswith(f"{part}:{quantity}:"))
            for quantity in _OUTPUTS
        )
        return Output(watts, var, of_site=not part)

    async def _send_reserve(self, capability: Capability) -> None:
        edition, now = self._session.connection.edition, self._session.now()
        if reserve := translation.der_availability(capability, self._output, edition, now):
            await self.client.send(reserve)

    async def describe(self, capability: Capability) -> None:
        """Send ratings, settings and status. A field that is None keeps its earlier value."""
        old, now = self._capability, self._session.now()
        new = Capability(**msgspec.to_builtins(old) | msgspec.to_builtins(capability))
        # Each start sends all once, as the server may have lost it.
        sent = list(translation.der_reports(old, now)) if "described" in self._known else []
        await self.client.send(*(r for r in translation.der_reports(new, now) if r not in sent))
        if not sent or (capability.available_watts, capability.available_var) != (None, None):
            await self._send_reserve(new)
        self._known["described"] = {}
        self._keep("capability", "", msgspec.to_builtins(new))
        if (old.max_watts, old.max_charge_watts) != (new.max_watts, new.max_charge_watts):
            self._relay.rerate()
        self._session.wake_schedule.set()

    async def offer(self, offer: Offer) -> None:
        """Say how much load could be shed."""
        await self.client.send(translation.availability_of(offer))

    async def request(self, job: Job) -> None:
        """Ask for a flow reservation, whose answer comes to the follower as a Grant.

        A request cannot change, so other terms for the same job cancel it and make a new one.
        """
        now, jobs = self._session.now(), self._recall("job")
        known = jobs.get(job.id)
        old = unpacked(known["request"]) if known else None
        number, requests = known["number"] + 1 if known else 0, []
        mrid = self.client.mrid("job", job.id, job.start.timestamp(), number)
        new = translation.request_of(job, mrid, now)
        if old and not old.request_status.request_status:
            stamps = ("mrid", "creation_time", "request_status")
            if not job.withdrawn and replace(new, **{k: getattr(old, k) for k in stamps}) == old:
                return
            cancelled = m.RequestStatus(date_time=now, request_status=1)
            requests.append(replace(old, request_status=cancelled))
        if not job.withdrawn:
            requests.append(new)
        if requests:
            await self.client.send(*requests)
            until = max(now, job.end.timestamp()) + _JOBS_KEPT
            note = {"number": number, "request": packed(requests[-1]), "until": until}
            self._keep("job", job.id, note | {"mrid": requests[-1].mrid.hex()})
        for name in [name for name, note in jobs.items() if note["until"] < now]:
            del jobs[name]
            self._session.state.drop("job", name)

    def _job_of(self, mrid: bytes) -> str | None:
        jobs = self._recall("job").items()
        return next((name for name, note in jobs if note["mrid"] == mrid.hex()), None)

    async def answer(self, order_id: str, answer: Answer) -> None:
        """Change the answer to the whole event of `order_id`. Raises TielineError if unknown."""
        try:
            mrid = bytes.fromhex(order_id.partition(":")[0])
        except ValueError:
            raise TielineError(f"this device knows no order {order_id!r}") from None
        self._relay.answer(mrid, answer)
