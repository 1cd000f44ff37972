"""Fuzz with atheris: python -m tests.fuzz.run [--seconds 600] [xml exi senml query csv]

An input that gets another error out is saved under .fuzz/. Add it to that parser's tests.
"""

import argparse
import subprocess
import sys
from pathlib import Path

NAMES = ("xml", "exi", "senml", "query", "csv")
OURS = ["coap_proxy", "gridcore", "ieee2030_5", "openadr", "tieline"]


def fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(include=OURS):
        from tests.fuzz import targets

    corpus = Path(".fuzz", name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(targets.seeds(name)):
        (corpus / f"seed-{number}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", "-timeout=20", "-rss_limit_mb=1024", "-max_len=8192"]
    quiet = ["-verbosity=0", "-print_final_stats=1", f"-artifact_prefix={corpus}-"]
    atheris.Setup([name, str(corpus), *limits, *quiet], targets.TARGETS[name])
    atheris.Fuzz()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("names", nargs="*", default=NAMES)
    given = parser.parse_args()
    if len(given.names) == 1:
        fuzz(given.names[0], given.seconds)
    for name in given.names:  # libFuzzer ends the process, so each gets its own
        print(f"Fuzzing {name}", flush=True)
        command = [sys.executable, "-m", "tests.fuzz.run", f"--seconds={given.seconds}", name]
        if subprocess.run(command).returncode:
            sys.exit(1)
