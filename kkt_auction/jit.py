"""The one way we use numba. Importing this module is slow, so do it only when needed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first call, keep the machine code on disk, and let threads run in parallel."""
    return cast(F, _dispatcher(function))


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", forceinline=True)
    except RuntimeError:  # nowhere to write the cache: compile in every process instead
        return numba.njit(function, nogil=True, error_model="numpy", forceinline=True)
