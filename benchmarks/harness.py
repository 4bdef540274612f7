"""Timing, fresh processes, and the priors that the suites share."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

import kkt_auction as ka

ROOT = Path(__file__).parent.parent
T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median time of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = perf_counter()
        result = work()
        seconds.append(perf_counter() - start)
    return float(np.median(seconds)), result


def fresh_process(script: str, **environment: str) -> str:
    command = [sys.executable, "-c", script]
    env = os.environ | environment
    return subprocess.run(
        command, cwd=ROOT, env=env, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """A function's result, and the peak memory in MB of a Linux process that did nothing else."""
    script = (
        f"import json, re; from {function.__module__} import {function.__name__} as function\n"
        f"result = function(*{arguments!r})\n"
        "peak = re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]\n"
        "print(json.dumps([result, int(peak) * 1024 / 1e6]))"
    )
    result, megabytes = json.loads(fresh_process(script).splitlines()[-1])
    return result, megabytes


def random_priors(n: int, size: int, seed: int = 0) -> list[ka.Prior]:
    """Different bidders with irregular priors, so that ironing has work to do."""
    random = np.random.default_rng(seed)
    return [
        ka.Prior(random.uniform(1, 100, size), random.dirichlet(np.full(size, 5.0)))
        for _ in range(n)
    ]
