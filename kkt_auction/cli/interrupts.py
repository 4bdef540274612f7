"""Ctrl-C without a traceback, even in the middle of an import."""

from __future__ import annotations

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_SHOW_CURSOR = b"\x1b[?25h"


@contextmanager
def quiet_interrupts() -> Iterator[None]:
    ours = False
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # else the caller has chosen
        with suppress(ValueError):  # only the main thread gets signals
            signal.signal(signal.SIGINT, _interrupt)
            ours = True
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt(_: int, frame: FrameType | None) -> None:
    """A library that is loading may print a KeyboardInterrupt, swallow it or make it an error."""
    while frame is not None and frame.f_globals.get("__name__") != __package__:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            if os.name == "posix" and os.isatty(2):
                os.write(2, _SHOW_CURSOR)  # a progress bar may have hidden it
            os._exit(130)
        frame = frame.f_back
    raise KeyboardInterrupt
