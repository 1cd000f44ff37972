"""The fleet's vocabulary from the device's side, over IEEE 2030.5."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import msgspec

from gridcore.clock import Clock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.uplink import Answer, Follower, Order
from gridcore.vocabulary import Capability, Grant, Job, Offer, Reading
from ieee2030_5 import model as m
from ieee2030_5.client import effective, translation
from ieee2030_5.client.client import Client
from ieee2030_5.client.entries import Entry
from ieee2030_5.client.memory import packed, unpacked
from ieee2030_5.client.programs import Survey
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.reserve import Output
from ieee2030_5.values import digest

log = logging.getLogger(__name__)

_JOBS_KEPT = 7 * 86_400
_OUTPUTS = ("power", "reactive_power")
_FRESH_SECONDS, _AHEAD = 3600, 5  # which readings tell the present output


class ClientUplink(Running):
    """An Uplink. A job that the server refuses comes back as a Grant of nothing.

    `client` is the client beneath.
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
        self._agent = agent = self.client._agent
        agent.on_news, agent.on_step = self._on_news, self._on_step
        agent.scheduler.scope = translation.scope_of
        self._refused: list[Any] = []
        self.client._conversation.refused = self._refused
        self._session, self._follower = agent.session, follower
        self._orders: dict[bytes, dict[str, Order]] = {}  # those the follower has, by mode
        self._in_force: object = None
        self._omitted_defaults: list[str] = []
        self._known: dict[str, dict[str, Any]] = {}

    async def start(self) -> None:
        await self.client.start()

    async def close(self) -> None:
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
            self._rerate()
        self._session.think.set()

    def _rerate(self) -> None:
        """A share of a new rating is another amount, which the follower must be given again."""
        for entry in self._agent.scheduler.live():
            given = {m: one.instruction for m, one in self._orders.get(entry.mrid, {}).items()}
            if given and given != translation.actions_of(entry.listed, self._capability).actions:
                del self._orders[entry.mrid]

    async def offer(self, offer: Offer) -> None:
        await self.client.send(translation.availability_of(offer))

    async def request(self, job: Job) -> None:
        """A request cannot change, so other terms cancel it and make a new one."""
        now, jobs = self._session.now(), self._recall("job")
        known = jobs.get(job.id)
        old = unpacked(known["request"]) if known else None
        number, letters = known["number"] + 1 if known else 0, []
        mrid = self.client.mrid("job", job.id, job.start.timestamp(), number)
        new = translation.request_of(job, mrid, now)
        if old and not old.request_status.request_status:
            stamps = ("mrid", "creation_time", "request_status")
            if not job.withdrawn and replace(new, **{k: getattr(old, k) for k in stamps}) == old:
                return
            cancelled = m.RequestStatus(date_time=now, request_status=1)
            letters.append(replace(old, request_status=cancelled))
        if not job.withdrawn:
            letters.append(new)
        if letters:
            await self.client.send(*letters)
            until = max(now, job.end.timestamp()) + _JOBS_KEPT
            note = {"number": number, "request": packed(letters[-1]), "until": until}
            self._keep("job", job.id, note | {"mrid": letters[-1].mrid.hex()})
        for name in [name for name, note in jobs.items() if note["until"] < now]:
            del jobs[name]
            self._session.state.drop("job", name)

    def _job_of(self, mrid: bytes) -> str | None:
        jobs = self._recall("job").items()
        return next((name for name, note in jobs if note["mrid"] == mrid.hex()), None)

    async def answer(self, order_id: str, answer: Answer) -> None:
        try:
            mrid = bytes.fromhex(order_id.partition(":")[0])
        except ValueError:
            raise TielineError(f"this device knows no order {order_id!r}") from None
        applied = {}
        if answer.accept and answer.limit_watts is not None:
            applied["applied_target_reduction"] = translation.applied(answer.limit_watts)
        await self.client.opt(mrid, answer.accept, **applied)

    @staticmethod
    async def _call(call: Awaitable[Any]) -> Any:
        try:
            return await call
        except Exception:
            log.exception("the follower failed")
            return None

    def _orders_of(self, entry: Entry) -> dict[str, Order]:
        """All that the event orders, or nothing: a part of it would be reported as the whole."""
        actions, inexpressible, omitted = translation.actions_of(entry.listed, self._capability)
        event = f"event {entry.mrid.hex().upper()}"
        if inexpressible:
            log.warning("%s is refused: %s", event, _cannot_pass(inexpressible))
            return {}
        if omitted:
            log.warning("%s is followed, but %s", event, _cannot_pass(omitted))
        program, resource = translation.names_of(entry.listed)
        return {
            mode: Order(
                id=entry.mrid.hex().upper() + (f":{mode}" if len(actions) > 1 else ""),
                instruction=action,
                start=translation.moment(entry.start - self._session.time.offset),
                duration=timedelta(seconds=entry.end - entry.start),
                mandatory=getattr(entry.event, "dr_program_mandatory", False),
                program=program,
                resource=resource,
            )
            for mode, action in actions.items()
        }

    async def _present(self, entry: Entry, *, is_new: bool) -> None:
        if not isinstance(entry.event, m.RandomizableEvent):
            return
        self._orders[entry.mrid] = orders = self._orders_of(entry)
        if not orders:
            self._agent.scheduler.reject(entry.mrid)
        answers = [await self._call(self._follower.on_order(one)) for one in orders.values()]
        # A follower that fails has not agreed. An opt-out from before a restart stands.
        answer = min((a or Answer(accept=False) for a in answers), key=_assent, default=None)
        if answer and (is_new or not entry.opted_out):
            await self.answer(entry.mrid.hex(), answer)

    async def _withdraw_ended(self) -> None:
        entries = self._agent.scheduler.entries
        for mrid in [mrid for mrid in self._orders if mrid not in entries or entries[mrid].outcome]:
            orders = self._orders.pop(mrid)
            if mrid in entries and entries[mrid].outcome != "completed":
                for order in orders.values():
                    ended = msgspec.structs.replace(order, cancelled=True, revision=1)
                    await self._call(self._follower.on_order(ended))

    async def _on_news(self, fresh: list[Entry], survey: Survey) -> None:
        await self._withdraw_ended()
        for entry in fresh:
            event = entry.event
            if entry.outcome is None:
                await self._present(entry, is_new=True)
            if event.event_status.current_status in (2, 3, 4):
                continue
            if isinstance(event, m.TextMessage):
                await self._call(self._follower.on_message(translation.notice_of(event)))
            elif isinstance(event, m.FlowReservationResponse) and (
                job := self._job_of(event.subject)
            ):
                await self._call(self._follower.on_message(translation.grant_of(event, job)))
        for bill in map(translation.bill_of, survey.statements):
            key, seal = f"{bill.program} {bill.start} {bill.final}", digest(bill).hex()
            if self._recall("bill").get(key) != seal:
                await self._call(self._follower.on_message(bill))
                self._keep("bill", key, seal)

    async def _on_step(self) -> None:
        scheduler = self._agent.scheduler
        for entry in sorted(scheduler.live(), key=lambda one: one.start):
            if entry.mrid not in self._orders:
                await self._present(entry, is_new=False)
        await self._withdraw_ended()
        while self._refused:
            request = self._refused.pop(0)
            if isinstance(request, m.FlowReservationRequest):
                job, at = self._job_of(request.mrid), request.interval_requested.start
                if job is not None and not request.request_status.request_status:
                    start = translation.moment(at)
                    nothing = Grant(job=job, energy_wh=0, watts=0, start=start, end=start)
                    await self._call(self._follower.on_message(nothing))
        orders = [
            order
            for entry in scheduler.running()
            for mode, order in self._orders.get(entry.mrid, {}).items()
            if mode in entry.modes and not entry.opted_out
        ]
        base = effective.resolve((), scheduler.programs.values(), ()).modes
        defaults, omitted = translation.limits_of(translation.der_actions(base, self._capability))
        if omitted and omitted != self._omitted_defaults:
            log.warning("of the default control, %s", _cannot_pass(omitted))
        self._omitted_defaults = omitted
        if (orders, defaults) != self._in_force:
            self._in_force = orders, defaults
            await self._call(self._follower.on_change(list(orders), defaults))


def _cannot_pass(parts: Sequence[str]) -> str:
    return (
        f"an uplink cannot pass on {', '.join(parts)}; a percentage needs its rating from "
        "describe(), and the rest needs ieee2030_5.client.Client"
    )


def _assent(answer: Answer) -> tuple[bool, bool]:
    return answer.accept, answer.limit_watts is None
