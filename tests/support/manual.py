"""Reads the manual's pages, and runs one as its reader would: top to bottom, in an empty folder.

| A fenced block | Is |
|---|---|
| `sh`, `python` | Run, and must exit 0. A line that ends in `&` keeps running to the page's end |
| With `title="FILE"` | Saved as that file; `tieline.toml` in the data folder, and then loaded |
| `sh manual` | Not run, as it needs root, another's product or minutes. Its flags must exist |
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tests.support.environment import ROOT, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCED = re.compile(r"^```(.*)\n((?:.*\n)*?)```$", re.MULTILINE)
_USUAL_PORTS = {"8443": "SEP2_PORT", "8444": "OPENADR_PORT", "8080": "CONSOLE_PORT"}
_LOAD_SETTINGS = "python -c 'import tieline; tieline.Config.load(\"tieline-data\")'"

# A reader waits for a background command's first words, and for a server's last.
_PRELUDE = """
set -eE -o pipefail
trap 'echo "This failed: $BASH_COMMAND"' ERR
started=()
await() {
  started+=($!)
  for _ in $(seq $2); do
    grep -qs "$1" "$log" && return
    kill -0 $! 2>/dev/null || { wait $!; return; }
    sleep 0.1
  done
}
"""
_CODA = """
for ((last = ${#started[@]} - 1; last >= 0; last--)); do
  kill ${started[last]} 2>/dev/null || true
  wait ${started[last]} || [ $? = 143 ]
done
"""


@dataclass(frozen=True)
class Block:
    info: str
    text: str

    @property
    def language(self):
        return self.info.partition(" ")[0]

    @property
    def title(self):
        found = re.search(r'title="(.+?)"', self.info)
        return found and found[1]

    @property
    def is_run(self):
        return self.info in ("sh", "python")


def blocks_of(page):
    return [Block(*found.groups()) for found in _FENCED.finditer(page.read_text())]


def prose_of(page):
    return _FENCED.sub("", page.read_text())


def _saving(path, text):
    path = shlex.quote(path)
    return f'mkdir -p "$(dirname {path})"; printf %s {shlex.quote(text)} > {path}'


def _steps(number, block):
    if block.title == "tieline.toml":
        yield from (_saving("tieline-data/tieline.toml", block.text), _LOAD_SETTINGS)
    elif block.title:
        yield _saving(block.title, block.text)
    elif block.info == "python":
        yield from (_saving(f"block_{number}.py", block.text), f"python block_{number}.py")
    elif block.info == "sh":
        for index, line in enumerate(block.text.replace("\\\n", " ").splitlines()):
            if found := re.fullmatch(r"(.*[^&])&\s*(#.*)?", line):
                words = "Ready" if line.startswith("tieline serve") else "."
                tenths = 600 if line.startswith("tieline") else 30
                yield f"log=background-{number}-{index}.log"
                yield f'{found[1]} > "$log" 2>&1 & await {words} {tenths}'
            else:
                yield line


def run_page(page, folder):
    """The exit status, and all that was printed."""
    steps = [step for pair in enumerate(blocks_of(page)) for step in _steps(*pair)]
    script, ports = "\n".join([_PRELUDE, *steps, _CODA]), {}
    for usual, key in _USUAL_PORTS.items():
        port = ports[f"TIELINE_SERVER__{key}"] = str(free_port())
        script = re.sub(rf"\b{usual}\b", port, script)
    modbus = str(free_port())
    script = re.sub(
        r"\b5020\b", modbus, script.replace("site simulate", "site simulate --listen 5020")
    )
    (folder / "examples").symlink_to(ROOT / "examples")
    environment = {name: v for name, v in os.environ.items() if not name.startswith("TIELINE_")}
    environment |= ports | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONUNBUFFERED": "1",
        "no_proxy": "*",
    }
    with open(folder / "page.log", "w") as log:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        shell.wait(170)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return shell.returncode, "\n".join(path.read_text() for path in sorted(folder.glob("*.log")))
