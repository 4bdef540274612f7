"""One error per cause. Every message names what is at fault and what to do about it.

`advice` words that for whoever reads it: as a Python call, a flag, or a key of a problem file.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from types import UnionType
from typing import Literal

from kkt_auction.support.plain_text import prints_anywhere

Audience = Literal["python", "command_line", "toml"]
_audience: ContextVar[Audience] = ContextVar("audience", default="python")


@prints_anywhere
class AuctionError(Exception):
    """The base of every error this package raises."""


class InputError(AuctionError, ValueError):
    """An argument or a file is not what it should be. It is also a `ValueError`."""


class NotConvexError(InputError):
    """An `InputError`: a constraint, cost or objective breaks cvxpy's rules for convexity."""


class InfeasibleError(InputError):
    """An `InputError`: no allocation, or no auction, satisfies the constraints."""


class UnboundedError(InputError):
    """An `InputError`: the constraints let an allocation or the objective grow without limit."""

    bidder = 0

    @classmethod
    def of(cls, bidder: int, name: str) -> UnboundedError:
        """Internal.

        :meta private:
        """
        error = cls(
            f"The domain is unbounded: nothing limits the allocation of {name!r}. "
            f"Add a constraint such as a[{bidder}] <= 1."
        )
        error.bidder = bidder
        return error


class TooLargeError(AuctionError):
    """The request is past a stated limit on size or time."""


class SolverError(AuctionError):
    """No method produced an answer that passed our checks."""


class NoMultipliersError(AuctionError):
    """Multipliers were asked for where they do not exist, as with whole variables."""


@prints_anywhere
class AuctionWarning(UserWarning):
    """A result was returned, but it comes with less than the usual guarantee."""


def expect(value: object, kinds: type | UnionType, wanted: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"Expected {wanted}; got {type(value).__name__}.")


def warn(message: str, kind: type[AuctionWarning] = AuctionWarning) -> None:
    """Issue an `AuctionWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    ours = ("kkt_auction", "functools")  # the latter calls cached properties and dispatchers
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, kind, stacklevel=level)


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence offering the choice nearest to a misspelt word, or else the first few."""
    names = [str(choice) for choice in choices]
    nearest = get_close_matches(str(word), names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    more = ", …" if len(names) > 12 else ""
    return f"Choose from: {', '.join(map(repr, names[:12]))}{more}."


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
