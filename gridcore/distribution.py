"""Which distribution is installed: all of Tieline, or only what a device needs."""

import contextlib

FULL, DEVICE = "tieline", "tieline-device"


def installed() -> dict[str, str]:
    """The version of each of the two that is installed."""
    from importlib import metadata  # slow to import, and most commands never ask

    versions = {}
    for name in (FULL, DEVICE):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def is_device_only() -> bool:
    return list(installed()) == [DEVICE]
