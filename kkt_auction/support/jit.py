"""The one way we use numba. Importing this module is slow, so do it only when needed."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first call, keep the machine code on disk, and let threads run in parallel."""
    return cast(F, _dispatcher(function))


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", forceinline=True)
    with suppress(RuntimeError, OSError):  # nowhere to write: compile in every process instead
        dispatcher._cache = _ForgivingCache(function)  # where cache=True puts numba's own
    return dispatcher


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so no fault in it may stop a computation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _SealedFiles(
            self._cache_file, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise nearly anything
            with suppress(OSError):
                self.flush()  # an empty index, so that the code compiled next can be saved
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, result)


class _SealedFiles:
    """numba's cache files, with each entry's checksum and a record of what it was compiled for.

    Damaged machine code would crash the process. And numba writes the index first, so after a
    failed write the index can point at the code of another signature or an older source.
    """

    def __init__(self, files: Any, source_stamp: object) -> None:
        self._files, self._source_stamp = files, source_stamp

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: object, code: object) -> None:
        content = dumps((self._source_stamp, key, code))
        self._files.save(key, (sha256(content).digest(), content))

    def load(self, key: object) -> object:
        if (entry := self._files.load(key)) is None:
            return None
        checksum, content = entry
        if sha256(content).digest() != checksum:
            return None
        source_stamp, saved_key, code = pickle.loads(content)
        return code if (source_stamp, saved_key) == (self._source_stamp, key) else None
