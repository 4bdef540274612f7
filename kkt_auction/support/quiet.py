"""Keep a library's warnings from the user, in this thread only.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads undo each other.
Instead one filter stays in place, for a category that matches only inside `quietly`.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_quiet = ContextVar("quiet", default=False)


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _quiet.get() or super().__subclasscheck__(subclass)


class _Silenced(Warning, metaclass=_MatchesWhileQuiet):
    pass


@contextmanager
def quietly() -> Iterator[None]:
    if not warnings.filters or warnings.filters[0][2] is not _Silenced:
        warnings.simplefilter("ignore", _Silenced)
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)
