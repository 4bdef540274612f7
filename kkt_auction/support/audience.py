"""Advice in the terms of whoever reads it: a Python call, a flag, or a key of a problem file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Audience = Literal["python", "command_line", "toml"]
_audience: ContextVar[Audience] = ContextVar("audience", default="python")


@contextmanager
def addressing(audience: Audience) -> Iterator[None]:
    """Word the messages made inside for this audience."""
    token = _audience.set(audience)
    try:
        yield
    finally:
        _audience.reset(token)


def advice(*, python: str, command_line: str, toml: str | None = None) -> str:
    """The wording that the reader can act on. Call it where the message is made, not at import.

    `toml` is for faults in a TOML problem file, where that differs from `command_line`.
    """
    wordings = {"python": python, "command_line": command_line, "toml": toml or command_line}
    return wordings[_audience.get()]
