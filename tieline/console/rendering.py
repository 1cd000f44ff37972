"""Templates, redirects and forms."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import quote

import jinja2
from aiohttp import web

from gridcore.errors import TielineError
from gridcore.store import StoreUnavailableError
from tieline.api.routing import Call
from tieline.console.charts import layout
from tieline.services import quantities

T = TypeVar("T")


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tieline.console"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        watts=lambda watts: quantities.show_watts(float(f"{watts:.4g}")),
        duration=quantities.show_duration,
        instruction=quantities.show_instruction,
        tally=quantities.show_tally,
        figure=quantities.show_figure,
        segment=segment,
    )
    return environment


def segment(name: str) -> str:
    return quote(name, safe="")


def cookie_name(call: Call) -> str:
    # Browsers share cookies between ports, so two head-ends on one host need two names.
    return f"tieline-{call.services.listeners['console'].port}"


def csrf_token(call: Call) -> str:
    return hashlib.sha256(f"csrf {call.session}".encode(errors="replace")).hexdigest()


def render(call: Call, template: str, http_status: int = 200, **values: Any) -> web.Response:
    zone = call.operator.zone
    text = (
        _templates()
        .get_template(template)
        .render(
            token=call.token,
            may_write=call.token is not None and call.token.role == "operator",
            csrf=csrf_token(call),
            path=call.request.path,
            url=call.request.rel_url,
            zone=zone,
            now=call.operator.fleet.now(),
            currency=call.services.core.currency,
            when=partial(quantities.show_time, zone=zone),
            layout=partial(layout, zone=zone),
            **{"form": Form(call), **values},
        )
    )
    return web.Response(status=http_status, text=text, content_type="text/html")


def error_page(call: Call, status: int, detail: str) -> web.Response:
    return render(call, "error.html", status, title=HTTPStatus(status).phrase, detail=detail)


def redirect(location: str) -> web.Response:
    return web.Response(status=303, headers={"Location": location})


class Form:
    """What was typed, and what is wrong with it, by field."""

    def __init__(self, call: Call, **defaults: str) -> None:
        self.values = call.form if call.request.method == "POST" else defaults
        self.errors: dict[str, str] = {}

    def __getitem__(self, name: str) -> str:
        return self.values.get(name, "")

    def read(self, name: str, parse: Callable[[str], T], required: bool = True) -> T | None:
        text = self[name].strip()
        try:
            if not text and required:
                raise TielineError("fill this in")
            return parse(text) if text else None
        except TielineError as error:
            self.blame(name, error)
            return None

    def blame(self, name: str, error: TielineError) -> None:
        if isinstance(error, StoreUnavailableError):
            raise error
        message = str(error)
        self.errors[name] = message[:1].upper() + message[1:]

    @property
    def status(self) -> int:
        return 422 if self.errors else 200
