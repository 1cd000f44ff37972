"""An event as the operator sees it."""

from collections.abc import Sequence

from gridcore.results import Chart, Figure, Result, Series, Table
from market.tdr.negotiation import Talks
from market.tdr.record import Event


def result_of(event: Event, note: str = "") -> Result:
    talks, title = event.talks, f"Demand response from {event.start:%F %H:%M} UTC"
    notes = [note] if note else []
    if talks is None:
        return Result(title=title, notes=notes)
    if talks.target > sum(talks.available):
        notes.append(
            f"The target of {talks.target / 1000:g} kW cannot be met: "
            f"the homes have only {sum(talks.available) / 1000:g} kW to shed."
        )
    if event.cancelled:
        notes.append(f"The operator cancelled the event of {', '.join(sorted(event.cancelled))}.")
    figures = [
        Figure("target", talks.target / 1000, "kW"),
        Figure("committed", sum(talks.committed) / 1000, "kW"),
        Figure("compliance", talks.compliance, note="as promised"),
        Figure("rounds", len(talks.rounds)),
    ]
    columns: dict[str, Sequence[float | None]] = {
        "available_w": talks.available,
        "answered_w": talks.answers,
        "committed_w": talks.committed,
        "score": [round(score, 1) for score in talks.scores],
    }
    if event.paid:
        columns |= {"credited_wh": event.credited_wh, "paid": [*map(float, event.paid)]}
        columns |= {
            "promised_wh": [round(wh, 1) for wh in event.promised_wh],
            "delivered_wh": [wh and round(wh, 1) for wh in event.delivered_wh],
        }
        known = [wh for wh in event.delivered_wh if wh is not None]
        delivered = round(sum(known) / 1000, 4) if known else None
        asked = talks.target / 1000 * (event.end - event.start).total_seconds() / 3600
        figures += [
            Figure("credited", sum(event.credited_wh) / 1000, "kWh"),
            Figure("paid", float(sum(event.paid))),
            Figure("promised", round(sum(event.promised_wh) / 1000, 4), "kWh"),
            Figure("delivered", delivered, "kWh", note="the baselines less the meters"),
            Figure("metered_compliance", delivered and round(delivered / asked, 4)),
        ]
    rows = [
        [number, sum(map(bool, one.asked)), sum(one.asked), sum(one.answered), one.secured]
        for number, one in enumerate(talks.rounds, 1)
    ]
    homes = [[*row] for row in zip(event.homes, *columns.values(), strict=True)]
    tables = [
        Table("rounds", ["round", "homes_asked", "asked_w", "answered_w", "locked_in_w"], rows),
        Table("homes", ["home", *columns], homes),
    ]
    charts = _charts(event.homes, talks)
    return Result(title=title, figures=figures, tables=tables, charts=charts, notes=notes)


def _charts(homes: list[str], talks: Talks) -> list[Chart]:
    def kw(name: str, watts: list[float]) -> Series:
        return Series(name, [one / 1000 for one in watts], "bar")

    rounds = talks.rounds
    return [
        Chart(
            name="rounds",
            title="The negotiation",
            y_label="kW",
            labels=[*(f"Round {n}" for n in range(1, len(rounds) + 1)), "Committed"],
            series=[
                kw("Asked of open homes", [*(sum(one.asked) for one in rounds), 0]),
                kw("Answered", [*(sum(one.answered) for one in rounds), 0]),
                kw("Secured", [*(one.secured for one in rounds), sum(talks.committed)]),
                Series("Target", [talks.target / 1000] * (len(rounds) + 1), "dashed"),
            ],
        ),
        Chart(
            name="homes",
            title="What each home has and gives",
            y_label="kW",
            labels=homes,
            series=[kw("Available", talks.available), kw("Committed", talks.committed)],
        ),
    ]
