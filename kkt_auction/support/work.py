"""Run numbered chunks of work here, on threads or on anyone's executor, with a progress bar.

Results always come back in order, so sums do not depend on how the work was spread.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from kkt_auction.support import limits
from kkt_auction.support.errors import InputError

T = TypeVar("T")
_ONE_BAR = threading.Lock()  # work inside tracked work gets no bar of its own
_TASKS_IN_FLIGHT = 256  # on a user's executor, whose size we cannot know


def thread_count() -> int:
    for name in ("KKT_AUCTION_THREADS", "NUMBA_NUM_THREADS"):
        if setting := os.environ.get(name):
            if not setting.isdecimal() or int(setting) < 1:
                raise InputError(f"{name} must be a whole number, at least 1; got {setting!r}.")
            return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_chunks(
    work: Callable[[int], T],
    chunks: range,
    label: str,
    threaded: bool,
    executor: Executor | None = None,
    chunk_seconds: float = limits.TASK_SECONDS,
) -> Iterator[T]:
    """`work(chunk)` for each chunk, in order. For an executor, `work` must be picklable."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    with ExitStack() as cleanup:
        if executor is not None:
            bundle = max(1, min(int(limits.TASK_SECONDS / chunk_seconds), len(chunks) // 64))
            results = _submitted(work, chunks, executor, bundle, _TASKS_IN_FLIGHT, cleanup)
        elif threaded and len(chunks) > 1 and (threads := thread_count()) > 1:
            pool = ThreadPoolExecutor(threads)
            cleanup.callback(pool.shutdown, wait=False)
            results = _submitted(work, chunks, pool, 1, 2 * threads, cleanup)
        else:
            results = map(work, chunks)
        yield from track(results, len(chunks), label)


def _run_bundle(work: Callable[[int], T], chunks: range) -> list[T]:
    return [work(chunk) for chunk in chunks]


def _submitted(
    work: Callable[[int], T],
    chunks: range,
    executor: Executor,
    bundle: int,
    window: int,
    cleanup: ExitStack,
) -> Iterator[T]:
    waiting: deque[Future[list[T]]] = deque()
    cleanup.callback(lambda: [future.cancel() for future in waiting])
    for start in range(0, len(chunks), bundle):
        waiting.append(executor.submit(_run_bundle, work, chunks[start : start + bundle]))
        if len(waiting) >= window:
            yield from waiting.popleft().result()
    while waiting:
        yield from waiting.popleft().result()


def track(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """The same items, with a `progress` bar."""
    with progress() as show:
        for done, item in enumerate(items):
            show(label, done / max(total, 1), done + 1 < total)
            yield item


@contextmanager
def progress(hold: bool = False) -> Iterator[Callable[[str, float, bool], None]]:
    """A bar on stderr, once the work takes a while and someone is watching.

    Call what this gives with a label, the share that is done, and whether more is to come. With
    `hold`, work inside gets no bar even before this one appears.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    started = time.monotonic()
    bars: list[Any] = []
    with ExitStack() as cleanup:

        def acquire() -> bool:
            if free := _ONE_BAR.acquire(blocking=False):
                cleanup.callback(_ONE_BAR.release)
            return free

        held = hold and watched and acquire()

        def show(label: str, share: float, more: bool) -> None:
            slow = watched and more and time.monotonic() - started > limits.QUIET_SECONDS
            if not bars and slow and (held or acquire()):
                from rich.console import Console
                from rich.progress import Progress

                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                bars.append(cleanup.enter_context(bar))
                bar.add_task(label, total=1)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=share, description=label)

        yield show
