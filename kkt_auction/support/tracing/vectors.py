"""Vectors of traced numbers: dense ones are lists, and sparse ones are dicts by index."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice, pairwise

from kkt_auction.support.arrays import Sparse
from kkt_auction.support.tracing.symbols import Number, Numbers, total

Vector = dict[int, Number]


def rows_of(matrix: Sparse) -> list[Vector]:
    matrix = matrix.tocsr()
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [
        {j: entry for j, entry in entries[start:end] if entry}
        for start, end in pairwise(matrix.indptr.tolist())
    ]


def inner(vector: Vector, values: Sequence[Number]) -> Number:
    return total(entry * values[j] for j, entry in vector.items())


def combination(factors: Iterable[Number], vectors: Iterable[Vector]) -> Vector:
    result: Vector = {}
    for factor, vector in zip(factors, vectors, strict=True):
        if factor != 0:
            for j, entry in vector.items():
                result[j] = result.get(j, 0.0) + factor * entry
    return result


def moved(values: Numbers, length: Number, steps: Numbers) -> Numbers:
    return [value + length * step for value, step in zip(values, steps, strict=True)]


def split(values: Numbers, *sizes: int) -> list[Numbers]:
    rest = iter(values)
    return [list(islice(rest, size)) for size in sizes]
