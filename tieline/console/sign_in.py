"""Signing in and out, and the files that every page needs."""

import re
from importlib.resources import files

from aiohttp import web

from tieline.api.routing import Call, HttpError, Routes
from tieline.console.rendering import Form, cookie_name, redirect, render
from tieline.services import access

route = Routes(pages=True)

_ASSETS = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}


@route("GET /static/{name}", needs="nothing")
async def asset(call: Call, name: str) -> web.Response:
    if name not in _ASSETS:
        raise HttpError(404, "there is no such file")
    body = (files("tieline.console") / "static" / name).read_bytes()
    return web.Response(
        body=body, content_type=_ASSETS[name], headers={"Cache-Control": "max-age=300"}
    )


@route("GET /sign-in", needs="nothing")
@route("POST /sign-in", needs="nothing")
async def sign_in(call: Call) -> web.Response:
    form, store = Form(call), call.services.core.store
    secret = (form["token"] or call.request.query.get("token", "")).strip()
    token = await store.read(lambda db: access.holder(db, secret)) if secret else None
    if token is None:
        if secret or call.request.method == "POST":
            form.errors["token"] = "That token is unknown or revoked."
        return render(call, "sign_in.html", form.status, form=form)
    wanted = call.request.query.get("next", "")
    local = wanted if re.fullmatch(r"/(?![/\\])[!-~]*", wanted) else "/"
    response = redirect("/home" if token.role == "household" else local)
    response.set_cookie(
        cookie_name(call),
        await store.write(lambda tx: access.open_session(tx, token), locks=()),
        httponly=True,
        samesite="Lax",
        secure=call.services.console_url.startswith("https:") or None,
    )
    return response


@route("POST /sign-out", needs="any")
async def sign_out(call: Call) -> web.Response:
    await call.services.core.store.write(
        lambda tx: access.close_session(tx, call.session), locks=()
    )
    response = redirect("/sign-in")
    response.del_cookie(cookie_name(call))
    return response
