"""The operator's port: the web console, the JSON API, health and metrics."""

from tieline.console.app import Console, console_tls
