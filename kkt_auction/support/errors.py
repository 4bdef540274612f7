"""One error per cause. Every message names what is at fault and what to do about it."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import UnionType

from kkt_auction.support.plain_text import prints_anywhere


@prints_anywhere
class AuctionError(Exception):
    """The base of every error this package raises."""


class InputError(AuctionError, ValueError):
    """An argument or a file is not what it should be."""


class NotConvexError(InputError):
    """A constraint does not follow cvxpy's rules for convexity."""


class InfeasibleError(InputError):
    """No allocation satisfies the constraints."""


class UnboundedError(InputError):
    """The constraints let an allocation grow without limit."""

    bidder = 0

    @classmethod
    def of(cls, bidder: int, name: str) -> "UnboundedError":
        error = cls(
            f"The domain is unbounded: nothing limits the allocation of {name!r}. "
            f"Add a constraint such as a[{bidder}] <= 1."
        )
        error.bidder = bidder
        return error


class TooLargeError(AuctionError):
    """The request is past a stated size limit."""


class SolverError(AuctionError):
    """No solver produced an answer that passed our checks."""


class NoMultipliersError(AuctionError):
    """Multipliers were asked for where they do not exist."""


@prints_anywhere
class AuctionWarning(UserWarning):
    """A result was returned, but it comes with less than the usual guarantee."""


def expect(value: object, kinds: type | UnionType, wanted: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"Expected {wanted}; got {type(value).__name__}.")


def warn(message: str) -> None:
    """Issue an `AuctionWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("kkt_auction"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AuctionWarning, stacklevel=level)


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence offering the choice nearest to a misspelt word, or else the first few."""
    names = [str(choice) for choice in choices]
    nearest = get_close_matches(str(word), names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    more = ", …" if len(names) > 12 else ""
    return f"Choose from: {', '.join(map(repr, names[:12]))}{more}."
