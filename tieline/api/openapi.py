"""The OpenAPI document, derived from the routes' own types."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import msgspec
from aiohttp import web

from tieline.api.routing import Route


class Problem(msgspec.Struct, frozen=True, kw_only=True):
    """RFC 9457. `detail` names the cause and the remedy."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str


def _is_data(kind: Any) -> bool:
    return kind not in (None, type(None), web.Response, web.StreamResponse)


def document(routes: Sequence[Route]) -> dict[str, Any]:
    slots = [
        (index, slot)
        for index, route in enumerate(routes)
        for slot in ("query", "body", "return")
        if _is_data(route.types.get(slot))
    ]
    (problem, *found), components = msgspec.json.schema_components(
        [Problem, *(routes[index].types[slot] for index, slot in slots)],
        ref_template="#/components/schemas/{name}",
    )
    for component in components.values():
        for field in component.get("properties", {}).values():
            for form in field.get("anyOf", [field]):
                if form.get("format") == "decimal":  # a JSON number is read exactly too
                    form["type"] = ["string", "number"]
    schemas = dict(zip(slots, found, strict=True))
    paths: dict[str, dict[str, Any]] = {}
    for index, route in enumerate(routes):
        own = {slot: schema for (at, slot), schema in schemas.items() if at == index}
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(
            route, own, problem, components
        )
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Tieline operator API",
            "version": version("tieline"),
            "description": "Power is in W and energy in Wh; consumption is positive. "
            "Durations are ISO 8601, such as PT30M.",
        },
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(
    route: Route, schemas: dict[str, Any], problem: Any, components: dict[str, Any]
) -> dict[str, Any]:
    text = {"type": "string", "minLength": 1}
    parameters = [
        *({"name": n, "in": "path", "required": True, "schema": text} for n in route.parameters),
        *({"name": n, "in": "header", "schema": {"type": "string"}} for n in route.request_headers),
    ]
    if "query" in schemas:
        fields = components[schemas["query"]["$ref"].rpartition("/")[2]]["properties"]
        parameters += [
            {"name": n, "in": "query", "schema": _not_null(s)} for n, s in fields.items()
        ]
    success: dict[str, Any] = {"description": "Done"}
    status = 204 if route.types["return"] is type(None) else route.status
    if status != 204:
        success["content"] = {route.media_type: {"schema": schemas.get("return", {})}}
    refusal = {
        "description": "Refused",
        "content": {"application/problem+json": {"schema": problem}},
    }
    summary, _, description = route.summary.partition("\n\n")
    operation = {
        "operationId": route.function.__name__,
        "tags": [route.function.__module__.rpartition(".")[2]],
        "summary": summary,
        "description": f"{description} Needs the role `{route.needs}`.".strip(),
        "parameters": parameters,
        "responses": {str(status): success, "4XX": refusal, "503": refusal},
    }
    if "body" in schemas:
        content = {"application/json": {"schema": schemas["body"]}}
        operation["requestBody"] = {"required": True, "content": content}
    elif route.uploads:
        content = {media_type: {"schema": {}} for media_type in route.uploads}
        operation["requestBody"] = {"required": True, "content": content}
    return operation


def _not_null(schema: dict[str, Any]) -> dict[str, Any]:
    """In a query, an optional value is left out; it is never null."""
    if "anyOf" not in schema:
        return schema
    (kept,) = (option for option in schema["anyOf"] if option != {"type": "null"})
    return dict(kept)
