"""Run: python -m benchmarks.servers [NAME ...], with the names in WORKLOADS."""

import resource
import sys
import tempfile
from pathlib import Path

import uvloop

from benchmarks.servers import lake, openadr, scale, sep2, storing

WORKLOADS = {
    "sep2": sep2.run,
    "posts": storing.posts,
    "parallel": storing.parallel,
    "sizes": sep2.sizes,
    "openadr": openadr.run,
    "fleet": scale.fleet,
    "readings": scale.readings,
    "workers": scale.workers,
    "aggregates": lake.aggregates,
    "exports": lake.exports,
    "downloads": lake.downloads,
    "expiry": lake.expiry,
}

if unknown := set(sys.argv[1:]) - WORKLOADS.keys():
    sys.exit(f"There is no workload {unknown.pop()!r}. Choose from: {', '.join(WORKLOADS)}")
_, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
for name in sys.argv[1:] or WORKLOADS:
    with tempfile.TemporaryDirectory(prefix="tieline-bench-") as folder:
        uvloop.run(WORKLOADS[name](Path(folder)))
