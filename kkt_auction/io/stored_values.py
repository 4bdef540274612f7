"""Labels, vectors and sparse matrices as a rules file holds them, and their checks on reading.

Each `stored_…` function gives plain JSON values, and each `read_…` function is its inverse. The
argument `where` is the path of keys to the value, for messages.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.io import rules_schema as schema
from kkt_auction.io.documents import Document
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Sparse
from kkt_auction.support.errors import InputError, TooLargeError
from kkt_auction.support.labels import name_of


def require(holds: object, where: str, wanted: str) -> None:
    """Raise an `InputError` that says what the value at `where` must be, unless it `holds`."""
    if not holds:
        raise InputError(f"{where} must {wanted}.")


def require_few_entries(shapes: Sequence[Sequence[int]], where: str) -> None:
    """Refuse shapes that a file only declares, before arrays of those shapes are allocated."""
    if sum(math.prod(max(side, 1) for side in shape) for shape in shapes) > limits.RULES_ENTRIES:
        raise TooLargeError(
            f"{where} would have more entries than the limit of {limits.RULES_ENTRIES:,}."
        )


def stored_label(label: object) -> Any:
    """Write a bidder's or a node's label. One of a type that the format lacks becomes its text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, Integral):
        return label if isinstance(label, bool) else int(label)
    if isinstance(label, tuple):
        return [stored_label(part) for part in label]
    if isinstance(label, float):
        return {"float": repr(label)}
    if isinstance(label, Fraction) or (isinstance(label, Decimal) and label.is_finite()):
        return {"fraction": str(Fraction(label))}
    return {"time": label.isoformat()} if isinstance(label, datetime) else str(label)


def read_label(stored: Any, where: str) -> Hashable:
    with suppress(ValueError, ZeroDivisionError):
        match stored:
            case str() | int():
                return stored
            case list():
                return tuple(read_label(part, where) for part in stored)
            case {"float": str(text), **rest} if not rest:
                return float(text)
            case {"fraction": str(text), **rest} if not rest and re.fullmatch(r"[-\d/]+", text):
                return Fraction(text)
            case {"time": str(text), **rest} if not rest:
                return datetime.fromisoformat(text)
    raise InputError(
        f"{where} must be text, an integer, a list of labels, or an object with one of the keys "
        '"float", "fraction" and "time".'
    )


def stored_name(name: str) -> Document:
    """Write a name, with the label that it was made from if that was not text."""
    label = getattr(name, "key", name)
    return {"name": str(name), "label": None if isinstance(label, str) else stored_label(label)}


def read_name(stored: schema.Name, where: str) -> str:
    if stored.label is None:
        return stored.name
    require(not isinstance(stored.label, str), f"{where}.label", "be left out if it is text")
    return name_of(read_label(stored.label, f"{where}.label"), stored.name)


def read_vector(stored: Sequence[float], length: int, where: str) -> Floats:
    require(len(stored) == length, where, f"have {length:,} entries, and not {len(stored):,}")
    return np.array(stored, float)


def read_indices(stored: Sequence[int], count: int, where: str) -> Ints:
    """Read indices into something that has `count` entries."""
    indices = np.array(stored, np.int64)
    require((indices < count).all(), where, f"hold only indices below {count:,}")
    return indices


def stored_matrix(matrix: Sparse) -> Document:
    canonical = sp.csr_array(matrix, dtype=float, copy=True)
    canonical.sum_duplicates()
    canonical.eliminate_zeros()
    entries = canonical.tocoo()
    arrays = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    return {key: array.tolist() for key, array in arrays.items()}


def read_matrix(stored: schema.Matrix, shape: tuple[int, int], where: str) -> Sparse:
    rows = read_indices(stored.rows, shape[0], f"{where}.rows")
    columns = read_indices(stored.columns, shape[1], f"{where}.columns")
    require(len(rows) == len(columns), where, "have as many rows as columns")
    values = read_vector(stored.values, len(rows), f"{where}.values")
    # The size limit on files keeps every index within 32 bits, as compiling gives them.
    matrix = sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
    require(matrix.nnz == len(values), where, "list each entry only once")
    matrix.eliminate_zeros()
    return matrix
