"""What a function set declares its resources with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ieee2030_5.server.routing import Declaration, ResolvedPath, Trust
from ieee2030_5.server.view import View

Resource = Declaration[View]
Hook = Callable[[View, ResolvedPath, Any], None]


def open_to(trust: Trust, *resources: Resource) -> tuple[Resource, ...]:
    return tuple(replace(resource, trust=trust) for resource in resources)
