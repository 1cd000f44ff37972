"""The gateway's loop: read the appliances, follow the orders, report."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Self

import msgspec

from coap_proxy import ApplianceClient, Proxy
from gridcore.clock import Clock, SystemClock
from gridcore.identity import Identity
from gridcore.uplink import Answer, Follower, Order
from gridcore.vocabulary import (
    Action,
    Capability,
    Connect,
    Energize,
    ExportLimit,
    GenerationLimit,
    Grant,
    ImportLimit,
    Limits,
    LoadLimit,
    Message,
    Notice,
    Offer,
    PowerFactor,
    Price,
    Ramp,
    ReactiveSetpoint,
    Reading,
    Schedule,
    Setpoint,
    Shed,
)
from tieline.agents.gateway import bidding, jobs, policy, saved_state
from tieline.agents.gateway.appliance import Appliance
from tieline.agents.gateway.policy import ApplianceStatus
from tieline.agents.gateway.settings import GatewaySettings
from tieline.agents.uplinks import open_uplink

log = logging.getLogger(__name__)

_EARLY = 0.001  # seconds by which the two clocks' roundings may differ
_ALWAYS_KEPT = (ExportLimit, GenerationLimit, LoadLimit, Connect, Energize, Ramp)


class Gateway(Follower):
    """Runs inside `async with`. `proxy` is set if the settings ask for one."""

    def __init__(self, settings: GatewaySettings, clock: Clock | None = None) -> None:
        self._settings = settings
        self._clock = clock or SystemClock()
        self._folder = settings.identity
        self.uplink = open_uplink(
            Identity.load(settings.identity),
            self,
            self._clock,
            protocol=settings.protocol,
            url=settings.url,
            sampling=timedelta(seconds=settings.poll_seconds),
        )
        self.proxy: Proxy | None = None
        self.notices: dict[str, Notice] = {}
        self._memory = saved_state.SavedState.load(self._folder)
        self._grants = dict(self._memory.grants)
        self._appliances: list[Appliance] = []
        self._answered: dict[str, tuple[Order, bool]] = {}
        self._in_force: Sequence[Order] = ()
        self._defaults = Limits()
        self._described: Capability | None = None
        self._called: set[datetime] = set()
        self._offered: float | None = None
        self._changed = asyncio.Event()
        self._running = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self.uplink.close)
            if self._settings.proxy is not None:
                proxy = Proxy(self._settings.proxy_settings(), self._clock)
                self.proxy = await stack.enter_async_context(proxy)
            for one in self._settings.appliances:
                if self.proxy:
                    client = self.proxy.appliance(one.name)
                else:
                    client = await stack.enter_async_context(ApplianceClient(one, self._clock))
                appliance = Appliance(one, client, self._memory.overrides.setdefault(one.name, {}))
                stack.push_async_callback(appliance.close)
                self._appliances.append(appliance)
            await self.uplink.start()
            loop = self._clock.spawn(self._run(), "gateway")
            stack.push_async_callback(asyncio.wait, [loop])
            stack.callback(loop.cancel)
            self._running = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._running.aclose()

    async def on_order(self, order: Order) -> Answer:
        accept = order.cancelled or self._accepts(order)
        if order.cancelled:
            self._answered.pop(order.id, None)
        else:
            self._answered[order.id] = (order, accept)
        for job in bidding.bids_for(order, self._settings.household.bids, self._clock.now()):
            if order.start not in self._called:  # the price changes once the gate has closed
                await self.uplink.request(job)
        if order.program == "auction" and not order.test:
            self._called = {order.start, *(at for at in self._called if at > self._clock.now())}
        return Answer(accept=accept)

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        self._in_force, self._defaults = in_force, defaults
        self._changed.set()

    async def on_message(self, message: Message) -> None:
        if isinstance(message, Notice):
            self.notices[message.topic] = message
            log.info("%s", message.text)
        elif isinstance(message, Grant):
            self._grants[message.job] = message
            self._changed.set()
            if not message.energy_wh and not message.job.startswith("bid-"):
                log.warning("the job %s was refused, and runs unscheduled", message.job)

    def _accepts(self, order: Order) -> bool:
        instruction, household = order.instruction, self._settings.household
        action = instruction.steps[0].action if isinstance(instruction, Schedule) else instruction
        if order.resource is not None and not self._can_steer(order, action):
            return False
        if isinstance(action, _ALWAYS_KEPT):
            return True
        if isinstance(action, PowerFactor | ReactiveSetpoint):
            return False
        paused = saved_state.opt_out_until(self._folder)
        return not (
            action.__struct_config__.tag in household.opt_out
            or (paused is not None and max(order.start, self._clock.now()) < paused)
            or (not isinstance(action, Price) and household.forbids(order.start, order.duration))
        )

    def _can_steer(self, order: Order, action: object) -> bool:
        """One appliance takes a set-point or a limit, by its name. None has a device class."""
        steered = {one.name for one in self._settings.appliances if not one.opt_out}
        is_named = order.resource in steered and not order.device_classes
        return is_named and isinstance(action, Setpoint | ImportLimit)

    async def _run(self) -> None:
        period, clock = self._settings.poll_seconds, self._clock
        if any(self._memory.overrides.values()):
            # After a restart, hear what is still in force before restoring anything.
            await clock.wait_for(self._changed, period)
        due = clock.monotonic()
        while True:
            self._changed.clear()
            # The rounds fall on multiples of the period, but are timed where no step reaches.
            reporting = clock.monotonic() >= due - _EARLY
            if reporting:
                left = period - clock.time() % period
                due = clock.monotonic() + (left if left > 2 * _EARLY else left + period)
            try:
                await self._step(reporting)
            except Exception:  # a full disk, say, must not leave the appliances unattended for good
                log.exception("the gateway's round failed")
            await clock.wait_for(self._changed, due - clock.monotonic())

    async def _step(self, reporting: bool) -> None:
        now = self._clock.now()
        await self._reconsider(now)
        await self._patiently(appliance.refresh() for appliance in self._appliances)
        before = msgspec.json.encode(self._memory)
        seen = self._seen()
        await self._send_jobs(now.replace(microsecond=0), seen)
        site = policy.site_watts(seen, len(self._appliances))
        wanted = policy.plan(self._asked(now, site), seen, site, self._settings.household)
        due = [
            (appliance, commands)
            for appliance in self._appliances
            if appliance.seen and (commands := appliance.prepare(wanted.get(appliance.name, {})))
        ]
        # The household's own values reach the disk before anything overrides them.
        if msgspec.json.encode(self._memory) != before:
            await asyncio.to_thread(self._memory.save, self._folder)
        if due:
            await self._patiently(appliance.command(commands) for appliance, commands in due)
            await asyncio.to_thread(self._memory.save, self._folder)
            await self._patiently(appliance.refresh() for appliance in self._appliances)
        if reporting or due:
            await self._report(now.replace(microsecond=0), self._seen())

    async def _send_jobs(self, now: datetime, seen: Sequence[ApplianceStatus]) -> None:
        sent = self._memory.jobs
        wanted = "setpoint" not in self._settings.household.opt_out
        for job in list(jobs.job_changes(seen, sent, now)) if wanted else ():
            await self.uplink.request(job)
            if job.withdrawn:
                del sent[job.resource]
            else:
                sent[job.resource] = job
        live = {job.id for job in sent.values()}
        self._grants = {name: grant for name, grant in self._grants.items() if name in live}
        self._memory.grants = dict(self._grants)

    def _seen(self) -> list[ApplianceStatus]:
        return [one for appliance in self._appliances if (one := appliance.seen)]

    async def _patiently(self, exchanges: Iterable[asyncio.Task[None] | None]) -> None:
        if started := [task for task in exchanges if task is not None]:
            await asyncio.wait(started, timeout=self._settings.patience_seconds)

    async def _reconsider(self, now: datetime) -> None:
        """Tell the head-end when the household has opted out, or in again, since we answered."""
        for order, accepted in list(self._answered.values()):
            if order.duration is not None and order.start + order.duration <= now:
                self._answered.pop(order.id, None)
            elif self._accepts(order) != accepted:
                self._answered[order.id] = (order, not accepted)
                await self.uplink.answer(order.id, Answer(accept=not accepted))

    def _asked(self, now: datetime, site: float | None) -> list[tuple[str | None, Action]]:
        asked: list[tuple[str | None, Action]] = []
        baselines = {}
        for order in self._in_force:
            action = order.action_near(now)
            if action is None or not self._accepts(order):
                continue
            if isinstance(action, Shed):
                baseline = self._memory.baselines.get(order.id, site)
                if baseline is None:
                    continue
                baselines[order.id] = baseline
                action = ImportLimit(max(0.0, baseline - action.watts))
            asked.append((order.resource, action))
        self._memory.baselines = baselines
        if self._may_hold_jobs(now):  # last, as a schedule says more than a grant
            asked += jobs.granted(self._memory.jobs.values(), self._grants, now)
        kinds = {type(action) for _, action in asked}
        return asked + [(None, one) for one in self._defaults.actions() if type(one) not in kinds]

    def _may_hold_jobs(self, now: datetime) -> bool:
        moment = Order(id="", instruction=Setpoint(0), start=now, duration=timedelta(seconds=1))
        return self._accepts(moment)

    async def _report(self, now: datetime, seen: Sequence[ApplianceStatus]) -> None:
        if readings := list(self._readings(now, seen)):
            await self.uplink.report(readings)
        await self._offer(now, seen)
        battery = next((one.state for one in seen if one.is_battery), None)
        if battery and battery.capacity and battery.stored is not None:
            capability = Capability(
                kind="storage",
                max_watts=battery.max_power,
                max_charge_watts=battery.max_power,
                max_discharge_watts=battery.max_power,
                capacity_wh=battery.capacity,
                state_of_charge=round(battery.stored / battery.capacity, 2),
            )
            if capability != self._described:
                await self.uplink.describe(capability)
                self._described = capability

    async def _offer(self, now: datetime, seen: Sequence[ApplianceStatus]) -> None:
        """When it changes. A home with nothing to steer makes none."""
        steers = any(one.can("limit") or one.can("on") or one.is_battery for one in seen)
        if not (self._settings.household.offer and (steers or self._offered is not None)):
            return
        if any(isinstance(o.action_near(now), Shed | ImportLimit) for o in self._in_force):
            return  # what it has shed is still on offer
        moment = Order(id="", instruction=Shed(1), start=now, duration=timedelta(seconds=1))
        site = policy.site_watts(seen, len(self._appliances))
        watts = bidding.sheddable(seen, site) if self._accepts(moment) else 0
        if watts != self._offered:
            await self.uplink.offer(Offer(watts=watts))
            self._offered = watts

    def _readings(self, now: datetime, seen: Sequence[ApplianceStatus]) -> Iterator[Reading]:
        """What is missing is left out, never sent as zero."""
        if (site := policy.site_watts(seen, len(self._appliances))) is not None:
            yield Reading(quantity="power", value=site, start=now)
        for one in seen if self._settings.report == "appliances" else ():
            values = {"power": one.state.power, "stored_energy": one.state.stored}
            if one.state.pv is not None and one.state.battery_power is not None:
                # Apart, so that the head-end can forecast the sun.
                values["power"] = one.state.battery_power
                yield Reading(quantity="power", value=0.0 - one.state.pv, start=now, resource="pv")
            for quantity, value in values.items():
                if value is not None and one.description.kind != "meter":
                    yield Reading(
                        quantity=quantity, value=value, start=now, resource=one.settings.name
                    )
