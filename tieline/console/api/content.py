"""What only one protocol has: programs and published content."""

from tieline.console.routing import Routes

route = Routes("/api/v1")
