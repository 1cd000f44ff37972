"""The web console: pages rendered on the server, with nothing loaded from outside."""

from tieline.console import devices, events, markets, overview, settings, sign_in

ROUTES = (
    *sign_in.route,
    *overview.route,
    *devices.route,
    *events.route,
    *markets.route,
    *settings.route,
)
