"""Appliances' jobs as the head-end is told of them, and what its grants mean. No I/O."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

from msgspec.structs import replace

from gridcore.vocabulary import Action, Grant, Job, Setpoint
from tieline.agents.gateway.policy import ApplianceStatus


def _job_of(one: ApplianceStatus, now: datetime) -> Job | None:
    """One with no deadline is not to be put off."""
    job, name, watts = one.state.job, one.settings.name, one.state.max_power
    if not (job and job.deadline and job.deadline > now and job.energy >= 1):
        return None
    if not watts or not one.can("limit") or one.household_value("on") is False:
        return None
    return Job(
        id=f"{name}-{now.timestamp():.0f}",
        resource=name,
        energy_wh=round(job.energy),
        watts=min(watts, one.household_value("limit") or watts),
        start=min(max(job.earliest or now, now), job.deadline),
        end=job.deadline,
    )


def job_changes(
    seen: Sequence[ApplianceStatus], sent: Mapping[str, Job], now: datetime
) -> Iterator[Job]:
    """Withdrawals and new jobs. Energy that dwindles as a job runs is no news."""
    for one in seen:
        old, new = sent.get(one.settings.name), _job_of(one, now)
        same_window = old and new and (new.start, new.end) == (max(old.start, now), old.end)
        if old and new and same_window and new.energy_wh <= old.energy_wh:
            continue
        if old:
            yield replace(old, withdrawn=True)
        if new:
            yield new


def granted(
    sent: Iterable[Job], grants: Mapping[str, Grant], now: datetime
) -> Iterator[tuple[str | None, Action]]:
    """A job waits for its grant's start. Refused, unanswered or past its grant, it runs freely."""
    for job in sent:
        grant = grants.get(job.id)
        if grant and grant.energy_wh > 0 and now < grant.end:
            yield job.resource, Setpoint(grant.watts if now >= grant.start else 0)
