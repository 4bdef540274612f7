"""python -m benchmarks [--data FOLDER] [SUITE ...]"""

import argparse
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from kkt_auction.support.work import thread_count

SUITES = [
    "engine",
    "cones",
    "costs",
    "walks",
    "structure",
    "methods",
    "gains",
    "startup",
    "models",
    "reduced",
    "integrality",
    "families",
    "flows",
    "payments",
    "rules",
    "scale",
    "markets",
    "reading",
    "backtest",
    "exact",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of: {', '.join(SUITES)}")
parser.add_argument("--data", type=Path, help="the public data sets; see docs/benchmarks.md")
arguments = parser.parse_args()
for unknown in set(arguments.suites) - set(SUITES):
    parser.error(f"there is no suite {unknown!r}")

packages = ", ".join(
    f"{p} {version(p)}" for p in ("numpy", "numba", "cvxpy", "highspy", "clarabel")
)
print(f"{thread_count()} threads, Python {platform.python_version()}, {packages}")
for suite in arguments.suites or SUITES:
    print(f"\n[{suite}]")
    for line in import_module(f"benchmarks.{suite}").run(arguments.data):
        print(line, flush=True)
