"""Finding, enrolling and looking after devices."""

import base64
import io
import zipfile
from collections import defaultdict
from datetime import timedelta
from typing import Any

from aiohttp import web

from gridcore.devices.names import check_name
from gridcore.errors import TielineError
from gridcore.identity import parse_fingerprint, parse_lfdi
from gridcore.results import Chart, Series
from gridcore.vocabulary import Reading
from ieee2030_5.server.settings import EDITIONS, PROFILES
from tieline.api.readings import export_readings
from tieline.api.register import export_csv
from tieline.api.routing import Call, HttpError, Routes
from tieline.console.rendering import Form, redirect, render, segment
from tieline.services import dispatch_views, traffic
from tieline.services.admission import folder_name
from tieline.services.alarms import CODES, AlarmFilter, alarm_page
from tieline.services.devices import DeviceFilter, device_page
from tieline.services.operator import Enrolled
from tieline.services.readings import ReadingFilter, paging
from tieline.services.register import RegisterFilter
from tieline.services.telemetry import last_step

route = Routes(pages=True)

_MOST_CHARTS, _MOST_SERIES = 4, 6
_CHOICES: dict[str, Any] = {
    "editions": [(e, e) for e in EDITIONS],
    "profiles": [(p, p) for p in PROFILES],
}


@route("GET /devices")
async def devices(call: Call, query: DeviceFilter) -> web.Response:
    found, following = await call.operator.read(lambda db: device_page(db, query))
    groups = await call.operator.groups()
    return render(
        call, "devices.html", devices=found, following=following, query=query, groups=groups
    )


@route("GET /readings.csv")
async def export(call: Call, query: ReadingFilter) -> web.StreamResponse:
    return await export_readings(call, query)


@route("GET /register.csv")
async def export_register(call: Call, query: RegisterFilter) -> web.StreamResponse:
    return await export_csv(call, query)


@route("GET /alarms")
async def alarms(call: Call, query: AlarmFilter) -> web.Response:
    found, following = await call.operator.read(lambda db: alarm_page(db, query))
    return render(call, "alarms.html", alarms=found, following=following, query=query, codes=CODES)


def _names(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(",") if name.strip())
    for name in names:
        check_name(name)
    return names


def _name(text: str) -> str:
    check_name(text)
    return text


def _credential(text: str, is_ven: bool) -> dict[str, Any]:
    if "-----BEGIN" in text:
        return {"cert": text.encode()}
    return {"fingerprint": parse_fingerprint(text)} if is_ven else {"lfdi": parse_lfdi(text)}


def _field_at_fault(error: TielineError) -> str:
    clues = {
        "credential": ("certificate is", "The certificate", "LFDI", "fingerprint"),
        "nmi": ("NMI",),
        "aggregator": ("aggregator",),
        "groups": ("cannot name a group",),
        "profile": ("profile",),
        "edition": ("edition",),
    }
    return next((f for f, words in clues.items() if any(w in str(error) for w in words)), "name")


def _identity_page(call: Call, enrolled: Enrolled) -> web.Response:
    """The key is stored nowhere, so the page itself carries the download."""
    name, archive = folder_name(enrolled.device.name), None
    if files := enrolled.files():
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as zipped:
            for file, content in files.items():
                zipped.writestr(f"{name}/{file}", content)  # with mode 0600
        archive = base64.b64encode(buffer.getvalue()).decode()
    return render(call, "enrolled.html", enrolled=enrolled, archive=archive, folder=name)


@route("GET /enroll", needs="operator")
@route("POST /enroll")
async def enroll(call: Call) -> web.Response:
    form = Form(call, kind="device")
    if call.request.method == "POST":
        kind = form["kind"] if form["kind"] in ("aggregator", "ven") else "device"
        name, groups = form.read("name", _name), form.read("groups", _names, required=False)
        credential = form.read(
            "credential", lambda t: _credential(t, kind == "ven"), required=False
        )
        details = {
            key: form[key].strip() or None for key in ("aggregator", "edition", "profile", "nmi")
        }
        if name and not form.errors:
            try:
                enrolled = await call.operator.enroll(
                    name, kind=kind, groups=groups or (), **details, **(credential or {})
                )
                return _identity_page(call, enrolled)
            except TielineError as error:
                form.blame(_field_at_fault(error), error)
    return render(call, "enroll.html", form.status, form=form, **_CHOICES)


def reading_charts(readings: list[Reading]) -> list[Chart]:
    """One chart for each quantity, power first, with a line for each resource."""
    values: dict[tuple[str, str], dict[str, dict[Any, float]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for r in readings:
        series = values[r.quantity, r.unit][r.resource or "Site"]
        series[r.start] = series.get(r.start, 0.0) + r.value
    charts = []
    for quantity, unit in sorted(values, key=lambda key: (key[0] != "power", key))[:_MOST_CHARTS]:
        own = dict(list(values[quantity, unit].items())[:_MOST_SERIES])
        times = sorted({time for series in own.values() for time in series})
        lines = [Series(name, [series.get(time) for time in times]) for name, series in own.items()]
        title = quantity.replace("_", " ").capitalize()
        charts.append(Chart(name=quantity, title=title, y_label=unit, times=times, series=lines))
    return charts


async def last_day(call: Call, name: str) -> list[Reading]:
    since = call.operator.fleet.now() - timedelta(days=1)
    wanted = ReadingFilter(device=name, since=since, limit=2000)
    found, more = await last_step(call.services.core.store, lambda db: paging(db, wanted))
    if more:
        coarse = ReadingFilter(device=name, since=since, interval=600, limit=10_000)
        found, _ = await last_step(call.services.core.store, lambda db: paging(db, coarse))
    return found


@route("GET /devices/{name}")
async def device(call: Call, name: str) -> web.Response:
    return await _device_page(call, name, None)


async def _device_page(call: Call, name: str, form: Form | None) -> web.Response:
    detail = await call.operator.device(name)
    form, name = form or Form(call), detail.name
    current = {
        "groups": ", ".join(detail.groups),
        "nmi": detail.nmi,
        "edition": detail.edition,
        "profile": detail.profile,
    }
    if form["action"] != "save":
        form.values = {**form.values, **{key: value or "" for key, value in current.items()}}
    lately = await call.services.alarms.find(name, history=True, last=5)
    return render(
        call,
        "device.html",
        form.status,
        device=detail,
        alarms=[*detail.alarms, *(alarm for alarm in lately if alarm.cleared)],
        form=form,
        charts=reading_charts(await last_day(call, name)),
        events=await call.operator.read_sites(
            lambda db, adapters: dispatch_views.recent(db, adapters, 10, device=name)
        ),
        **_CHOICES,
    )


@route("POST /devices/{name}")
async def change_device(call: Call, name: str) -> web.Response:
    form, operator = Form(call), call.operator
    action, at_fault = form["action"], "confirm"
    try:
        if action == "save":
            at_fault = "groups"
            before = await operator.fleet.device(name)
            name = before.name
            await operator.move([name], to=_names(form["groups"]))
            at_fault = "nmi"
            if "nmi" in call.form and form["nmi"].strip() != (before.nmi or ""):
                await operator.amend(name, nmi=form["nmi"].strip())
            at_fault = "edition"
            await operator.amend(
                name, edition=form["edition"] or None, profile=form["profile"] or None
            )
        elif action not in ("rekey", "revoke", "remove"):
            raise HttpError(400, "the form names no known action")
        elif form["confirm"].strip() != name:
            raise TielineError(f"type {name} here first")
        elif action == "rekey":
            return _identity_page(call, await operator.rekey(name))
        elif action == "revoke":
            await operator.revoke(name=name)
        else:
            await operator.remove(name)
            return redirect("/devices")
    except TielineError as error:
        form.blame(at_fault, error)
        return await _device_page(call, name, form)
    return redirect(f"/devices/{segment(name)}")


@route("GET /devices/{name}/traffic")
async def device_traffic(call: Call, name: str) -> web.Response:
    detail = await call.operator.device(name)
    recorded = await call.operator.read(lambda db: traffic.traffic_of(db, name))
    return render(call, "device_traffic.html", device=detail, traffic=recorded)


@route("POST /devices/{name}/traffic")
async def watch(call: Call, name: str) -> web.Response:
    await call.operator.watch(name, on=call.form.get("watch") == "on")
    return redirect(f"/devices/{segment(name)}/traffic")
