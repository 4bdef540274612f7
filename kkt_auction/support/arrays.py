"""Array types, and the small helpers that keep arguments checked and results immutable."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sized
from numbers import Integral, Real
from typing import Any, Generic, SupportsIndex, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from kkt_auction.support.errors import InputError, suggestion
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.precision import as_typed, float_sizes
from kkt_auction.support.rationals import warn_of_long_integers

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse array
T = TypeVar("T")


def frozen(value: T) -> T:
    """Make an array, or the arrays inside a tuple, read-only."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple):
        for item in value:
            frozen(item)
    return value


class Immutable:
    """Keeps the arrays of a frozen dataclass read-only, also after unpickling."""

    def __post_init__(self) -> None:
        frozen(tuple(vars(self).values()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        frozen(tuple(state.values()))


class _UnknownName(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would print the message in quotes


@prints_anywhere
class Named(Immutable, Mapping[str, T], Generic[T]):
    """A read-only mapping from names, which corrects misspellings."""

    def __init__(self, items: Mapping[str, T], noun: str = "constraint") -> None:
        self._noun = noun
        self._places = {name: place for place, name in enumerate(items)}
        self._values = frozen(tuple(items.values()))

    def __getitem__(self, name: str) -> T:
        if name not in self._places:
            advice = suggestion(name, self) if self else f"No {self._noun} was given a name."
            raise _UnknownName(f"No {self._noun} is named {name!r}. {advice}")
        return self._values[self._places[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))


class ByBidder(tuple[T, ...]):
    """A tuple with an entry per bidder, which also takes a name. An integer is always an index."""

    def __new__(cls, items: Iterable[T], names: tuple[str, ...] = ()) -> ByBidder[T]:
        self = super().__new__(cls, items)
        vars(self)["names"] = names
        return frozen(self)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, SupportsIndex | slice):
            key = bidder_index(vars(self)["names"], key)
        return super().__getitem__(key)


def bidder_index(names: tuple[str, ...], bidder: object) -> int:
    """The position of a bidder that is given by name or by index."""
    if str(bidder) in names and not isinstance(bidder, Integral):
        return names.index(str(bidder))
    if isinstance(bidder, Real) and bidder in range(len(names)):
        return int(float(bidder))
    if isinstance(bidder, str):
        raise _UnknownName(f"There is no bidder {bidder!r}. {suggestion(bidder, names)}")
    raise InputError(f"There is no bidder {bidder!r}. Give a name, or an index below {len(names)}.")


def as_floats(
    data: object, what: str, ndim: int | None = None, finite: bool = True, nan: bool = False
) -> Floats:
    """A checked copy of `data`. Infinity is refused if `finite`, and NaN unless `nan`."""
    try:
        if np.iscomplexobj(data):  # type: ignore[arg-type]
            raise TypeError("found complex ones")
        array = np.array(data, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        if "inhomogeneous" in str(error):
            raise InputError(f"{what} must be real numbers, in rows of equal length.") from None
        raise InputError(f"{what} must be real numbers: {error}.") from None
    if ndim is not None and array.ndim != ndim:
        form = ("a single number", "a flat list of numbers", "a matrix")[ndim]
        raise InputError(f"{what} must be {form}; got shape {array.shape}.")
    bad = (np.isinf(array) & finite) | (np.isnan(array) & (not nan))
    if bad.any():
        place = f" at position {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        found = "NaN" if np.isnan(array[bad][0]) else "infinity"
        raise InputError(f"{what} must be finite, but there is {found}{place}. Replace it.")
    warn_of_long_integers(data, array, what)
    return as_typed(array, float_sizes(data))


def as_number(value: object, what: str) -> float:
    return float(as_floats(value, what, ndim=0))


def as_count(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def dot(first: Floats, second: Floats) -> float:
    """Not through BLAS, which starts threads for long vectors and on a busy machine waits."""
    return float(np.einsum("i,i", first, second))


def generator(seed: object) -> np.random.Generator:
    """From a user's seed, or None for a fresh one."""
    return np.random.default_rng(None if seed is None else as_count(seed, "seed", least=0))


def distinct_rows(rows: Floats) -> tuple[Ints, Ints]:
    """Return the indices of rows that stand for the rest, and which of those each row equals.

    Sorting by one hash of each row is many times quicker than np.unique. If two different rows
    share a hash, a row may be listed twice, which only costs its caller some time.
    """
    bits = np.add(rows, 0.0, order="C").view(np.uint64)
    salts = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64) | 1
    order = np.argsort((bits ^ (bits >> 32)) @ salts)
    columns, new = rows.T.take(order, axis=1), np.ones(len(order), bool)
    new[1:] = (columns[:, 1:] != columns[:, :-1]).any(axis=0)
    place = np.empty_like(order)
    place[order] = new.cumsum() - 1
    return order[new], place


def pattern_keys(patterns: Bools) -> Ints:
    """A positive hash of each row."""
    salts = np.random.default_rng(0).integers(2**62, size=patterns.shape[1])
    return np.asarray(np.bitwise_xor.reduce(patterns * salts, axis=1) + 1)


def product_of_lengths(items: Iterable[Sized]) -> int:
    """By powers, since multiplying up a number of a million digits one factor at a time is slow."""
    return math.prod(length**count for length, count in Counter(map(len, items)).items())


def counted(count: int, noun: str) -> str:
    return f"{count_text(count)} {noun}{'' if count == 1 else 's'}"


def count_text(count: int) -> str:
    """A count for a message. Numbers of profiles can be too long even for `str`."""
    if count < 10**15:
        return f"{count:,}"
    return f"about 10^{round(count.bit_length() * np.log10(2) - 0.15)}"
