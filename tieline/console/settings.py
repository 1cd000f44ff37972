"""Groups, default limits, tokens and the audit log."""

from aiohttp import web
from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.vocabulary import ExportLimit, InvalidValueError
from tieline.api.routing import Call, Routes
from tieline.console.rendering import Form, redirect, render
from tieline.services import access, audit
from tieline.services.devices import as_tree
from tieline.services.quantities import parse_watts, show_limits

route = Routes(pages=True)


def _primacy(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 4 and int(text) <= 255):
        raise InvalidValueError("give a whole number from 0 to 255")
    return int(text)


def _limit(text: str) -> float:
    return ExportLimit(parse_watts(text)).watts


@route("GET /groups")
@route("POST /groups")
async def groups(call: Call) -> web.Response:
    form, operator, unreached = Form(call, audience="all"), call.operator, {}
    at_fault = "name" if form["action"] == "group" else "audience"
    try:
        if form["action"] == "group":
            name, primacy = form.read("name", str), form.read("primacy", _primacy, required=False)
            if name and not form.errors:
                await operator.add_group(name, primacy, form["parent"].strip() or None)
                return redirect("/groups")
        elif form["action"] == "defaults":
            audience = form.read("audience", str)
            limits = {
                key: form.read(key, _limit, False) for key in ("export_watts", "import_watts")
            }
            if audience and not form.errors:
                unreached = await operator.set_defaults(audience, **limits)
    except TielineError as error:
        form.blame(at_fault, error)
    listed, known = await operator.groups(), await operator.defaults()
    values: dict[str, object] = {"groups": listed, "tree": as_tree(listed), "defaults": known}
    values["others"] = {
        audience: show_limits(replace(limits, export_watts=None, import_watts=None))
        for audience, limits in known.items()
    }
    return render(call, "groups.html", form.status, form=form, unreached=unreached, **values)


@route("GET /access", needs="operator")
@route("POST /access")
async def tokens(call: Call) -> web.Response:
    form, operator, secret = Form(call, role="read"), call.operator, None
    if form["revoke"]:
        await operator.revoke_token(form["revoke"])
        return redirect("/access")
    if call.request.method == "POST" and (name := form.read("name", str)):
        roles: dict[str, access.Role] = {"operator": "operator", "household": "household"}
        try:
            device = form["device"].strip() or None
            secret = await operator.create_token(name, roles.get(form["role"], "read"), device)
            form.values = {}
        except TielineError as error:
            form.blame("device" if "device" in str(error) else "name", error)
    listed, entries = await operator.read(lambda db: (access.listed(db), audit.entries(db, 50)))
    link = secret and f"{call.services.console_url}/sign-in?token={secret}"
    return render(
        call,
        "access.html",
        form.status,
        form=form,
        tokens=listed,
        entries=entries,
        secret=secret,
        link=link,
    )
