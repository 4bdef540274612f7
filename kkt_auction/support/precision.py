"""Numbers that come as float32 or float16, in which 0.7 is 0.699999988 or 0.7002."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

DOUBLE = 8  # bytes
_NARROW: dict[int, Any] = {2: np.float16, 4: np.float32}
_WIDE = {float, int, bool, str, np.float64, np.int64}


def float_sizes(data: Any) -> Any:
    """By entry, the bytes of its float type, or `DOUBLE` for any other. One number if all agree."""
    if type(data) in _WIDE:
        return DOUBLE
    if hasattr(data, "columns") and hasattr(data, "items"):  # each column has a type of its own
        sizes = float_sizes([column for _, column in data.items()])
        return sizes if isinstance(sizes, int) else sizes.T
    if not isinstance(data, list | tuple):
        array = np.asarray(data)
        if array.dtype != object or not array.ndim:
            return min(array.itemsize, DOUBLE) if array.dtype.kind == "f" else DOUBLE
        data = list(array)
    kinds = set(map(type, data))
    if (set(map(type, chain.from_iterable(data))) if kinds == {list} else kinds) <= _WIDE:
        return DOUBLE
    sizes = list(map(float_sizes, data))
    if all(isinstance(size, int) and size == sizes[0] for size in sizes):
        return sizes[0]
    return np.array([np.broadcast_to(size, np.shape(next(iter(data)))) for size in sizes])


def rounded_to(numbers: Any, sizes: Any) -> NDArray[np.float64]:
    """The nearest that floats of these sizes hold."""
    for size, kind in _among(sizes):
        with np.errstate(over="ignore"):
            numbers = np.where(sizes == size, np.asarray(numbers).astype(kind), numbers)
    return np.asarray(numbers, np.float64)


def as_typed(numbers: NDArray[np.float64], sizes: Any) -> NDArray[np.float64]:
    """Where a narrow float stands for a decimal of the digits that its type keeps, that decimal."""
    for size, kind in _among(sizes):
        decimal = without_noise(numbers, numbers, np.finfo(kind).precision)
        with np.errstate(over="ignore"):
            same = (sizes == size) & (decimal.astype(kind) == numbers)
        numbers = np.where(same, decimal, numbers)
    return numbers


def without_noise(
    numbers: NDArray[np.float64], sizes: NDArray[np.float64], digits: int = 14
) -> NDArray[np.float64]:
    """Round numbers to so many significant digits of `sizes`, the terms that they came from.

    Results that are equal in decimal arithmetic, as 3 × 0.2 and 2 × 0.3 are, then compare equal.
    """
    with np.errstate(all="ignore"):  # 0 and infinity give NaN, and are kept
        shift = digits - 1 - np.floor(np.log10(np.abs(sizes)))
        up, down = 10 ** np.maximum(shift, 0), 10 ** np.maximum(-shift, 0)
        decimal = np.round(numbers * up / down) * down / up
    return np.where(np.isfinite(decimal), decimal + 0.0, numbers)


def narrowest(data: Any) -> int:
    sizes = float_sizes(data)
    return sizes if isinstance(sizes, int) else int(sizes.min())


def sum_error(shares: Any) -> float:
    """How far from 1 their float type alone can put the sum of these shares."""
    return 2 * float(np.finfo(_NARROW.get(narrowest(shares), np.float64)).eps)


def _among(sizes: Any) -> list[tuple[int, Any]]:
    present = np.ravel(sizes) if not isinstance(sizes, int) else [sizes]
    return [(size, kind) for size, kind in _NARROW.items() if size in present]
