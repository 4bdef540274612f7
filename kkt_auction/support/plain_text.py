"""Text for streams that lack some characters, such as the cp1252 of redirected Windows output."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TextIO, TypeVar

T = TypeVar("T")

_SIGNS = {
    "─": "-",
    "–": "-",
    "−": "-",
    "…": "...",
    "±": "+/-",
    "×": "x",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "↓": "_down",
    "↑": "_up",
}
_SYMBOLS = {
    "α": "alpha",
    "η": "eta",
    "κ": "kappa",
    "λ": "lambda",
    "τ": "tau",
    "φ": "phi",
    "φ̃": "phi~",
    "ψ": "psi",
    "Σ": "sum",
}
# Whole words, so that a Greek letter is taken for a symbol only where it stands alone.
_PIECES = re.compile(r"φ̃|[^\W\d_]+|[^\0-\x7f]")
_verbatim = ContextVar("verbatim", default=False)


def fitted(text: str, stream: TextIO | None = None) -> str:
    """`text` with what the stream, by default stdout, cannot encode spelt out or escaped."""
    encoding = getattr(stream or sys.stdout, "encoding", None)
    if not isinstance(encoding, str) or _encodes(text, encoding):
        return text

    def fit(found: re.Match[str]) -> str:
        piece = found[0]
        if _encodes(piece, encoding):
            return piece
        spelt = _SIGNS.get(piece) or _SYMBOLS.get(piece)
        return spelt or piece.encode(encoding, "backslashreplace").decode(encoding)

    return _PIECES.sub(fit, text)


def prints_anywhere(kind: type[T]) -> type[T]:
    """Fit a class's `str` and `repr` to stdout. It goes above `@dataclass`."""
    for name in ("__repr__", "__str__"):
        if (method := getattr(kind, name)) is not getattr(object, name):
            setattr(kind, name, _fitting(method))
    return kind


@contextmanager
def verbatim() -> Iterator[None]:
    """Leave `str` and `repr` as they are, for text that goes into data, files or pictures."""
    token = _verbatim.set(True)
    try:
        yield
    finally:
        _verbatim.reset(token)


def _fitting(method: Callable[[Any], str]) -> Callable[[Any], str]:
    @wraps(method)
    def fitting(self: Any) -> str:
        return method(self) if _verbatim.get() else fitted(method(self))

    return fitting


def _encodes(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True
