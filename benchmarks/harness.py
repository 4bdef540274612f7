"""Timing, fresh processes, and the priors that the suites share."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import highspy
import numpy as np
import scipy.sparse as sp

import kkt_auction as ka
from kkt_auction.support.arrays import Floats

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


class Rows(NamedTuple):
    """A linear domain as one would hand it to HiGHS. The first columns are the allocation."""

    A: sp.csr_array
    row_bounds: tuple[Floats, Floats]
    column_bounds: tuple[Floats, Floats]


def by_highs(rows: Rows, auction: ka.Auction, bids: Floats) -> Floats:
    """Re-solve each winner's lower values from the top down, and stop once it wins nothing."""
    priors, n, A = auction.problem.priors, len(bids), rows.A
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(A.shape[1], *rows.column_bounds)
    highs.addRows(A.shape[0], *rows.row_bounds, A.nnz, A.indptr, A.indices, A.data)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    indices = [int(np.searchsorted(p.values, bid)) for p, bid in zip(priors, bids, strict=True)]
    weights = np.array([auction.ironed_values[i][k] for i, k in enumerate(indices)])
    highs.changeColsCost(n, np.arange(n, dtype=np.int32), weights)
    highs.run()
    allocation = np.array(highs.getSolution().col_value[:n])
    payments = bids * allocation
    for i in np.flatnonzero(allocation > 1e-9).tolist():
        for k in reversed(range(indices[i])):
            highs.changeColCost(i, auction.ironed_values[i][k])
            highs.run()
            if (share := highs.getSolution().col_value[i]) < 1e-9:
                break
            payments[i] -= (priors[i].values[k + 1] - priors[i].values[k]) * share
        highs.changeColCost(i, weights[i])
    return payments
