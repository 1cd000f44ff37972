"""Run: python -m benchmarks.servers [NAME ...], with the names in WORKLOADS.

Those of the cycle take a number of sites, as in `cycle=2000`.
"""

import inspect
import resource
import sys
import tempfile
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import uvloop

from benchmarks.cycle import operating, rows
from benchmarks.servers import compliance, lake, openadr, scale, sep2, storing

WORKLOADS: dict[str, Callable[..., Coroutine[Any, Any, None]]] = {
    "cycle": rows.direct,
    "aggregated": rows.aggregated,
    "history": rows.history,
    "postgresql": rows.postgresql,
    "operating": operating.run,
    "disk": rows.disk,
    "revisions": rows.revisions,
    "sep2": sep2.run,
    "posts": storing.posts,
    "parallel": storing.parallel,
    "sizes": sep2.sizes,
    "openadr": openadr.run,
    "readings": scale.readings,
    "workers": scale.workers,
    "aggregates": lake.aggregates,
    "exports": lake.exports,
    "downloads": lake.downloads,
    "expiry": lake.expiry,
    "compliance": compliance.run,
}

asked = [argument.partition("=")[::2] for argument in sys.argv[1:] or WORKLOADS]
for name, sites in asked:
    is_sized = name in WORKLOADS and "sites" in inspect.signature(WORKLOADS[name]).parameters
    if name not in WORKLOADS or (sites and not (is_sized and sites.isdecimal())):
        sys.exit(f"{name!r} is no workload, or has no such size. There are: {', '.join(WORKLOADS)}")
_, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
for name, sites in asked:
    with tempfile.TemporaryDirectory(prefix="tieline-bench-") as folder:
        uvloop.run(WORKLOADS[name](Path(folder), *[int(sites)] if sites else []))
