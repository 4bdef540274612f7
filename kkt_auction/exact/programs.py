"""A proof's program for the simplex method, and GM1 solved in one piece."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kkt_auction.checks import check_proof
from kkt_auction.checks.check_proof import Key, Program, Terms
from kkt_auction.exact.refinement import refined_basis
from kkt_auction.exact.simplex import Polyhedron, maximise, summed
from kkt_auction.support import limits
from kkt_auction.support.elimination import ONE, ZERO, Row, to_flint, to_fraction
from kkt_auction.support.errors import TooLargeError
from kkt_auction.support.rationals import Fractions


class Optimal(NamedTuple):
    x: list[Fraction]
    multipliers: dict[Key, Fraction]


def as_row(terms: Terms) -> Row:
    return summed((to_flint(coefficient), {column: ONE}) for column, coefficient in terms)


def polyhedron_of(rows: Sequence[check_proof.Row], signed: Iterable[int], width: int) -> Polyhedron:
    """After the rows come x_j ≥ 0 for the `signed` columns."""
    signs = [{j: -ONE} for j in signed]
    return Polyhedron(
        [as_row(row.terms) for row in rows] + signs,
        [to_flint(row.bound) for row in rows] + [ZERO] * len(signs),
        {r for r, row in enumerate(rows) if row.equal},
        width,
    )


def payments_by_formula(program: Program, allocation: Fractions) -> Fractions:
    """p_k = Σ_{l≤k} v_l (a_l − a_{l−1}), along each bidder's own axis."""
    payments = np.empty_like(allocation)
    for i, values in enumerate(program.values):
        steps = np.diff(np.moveaxis(allocation[..., i], i, -1), prepend=0)
        payments[..., i] = np.moveaxis((steps * np.array(values, object)).cumsum(axis=-1), -1, i)
    return payments


def require_gm1_columns(columns: int, correlated_bic: bool) -> None:
    most = limits.EXACT_MISREPORT_COLUMNS if correlated_bic else limits.EXACT_MODEL_COLUMNS
    if columns > most:
        raise TooLargeError(
            f"This model has {columns:,} variables, and the limit for an exact answer is {most:,}. "
            "Use fewer values."
        )


def solve_gm1(program: Program, correlated: bool) -> Optimal:
    every_misreport = correlated and program.interim["misreport"]
    require_gm1_columns(program.columns, every_misreport)
    sums = [
        {key: Fraction(1)} for key in (*program.feasibility(), *_incentives(program, correlated))
    ]
    rows = [program.constraint(key) for (key,) in sums]
    for shares in () if every_misreport else _monotonicity(program):
        terms = [(j, y * c) for key, y in shares.items() for j, c in program.constraint(key).terms]
        sums.append(shares)
        rows.append(check_proof.Row(terms))
    allocations = filter(program.is_allocation, range(program.columns))
    polyhedron, goal = polyhedron_of(rows, allocations, program.columns), program.accounts()
    cost = as_row(goal["objective"].terms)
    basis, y = maximise(refined_basis(polyhedron, cost), cost)
    multipliers: dict[Key, Fraction] = {}
    for r in (r for r in y if r < len(sums)):
        for key, share in sums[r].items():
            multipliers[key] = multipliers.get(key, 0) + share * to_fraction(y[r])

    x = np.array(list(map(to_fraction, basis.point)), object)
    tables = x[: len(program.f) * program.block].reshape(*program.shape, program.block)
    if program.goal is not None or not all(program.f):
        _at_least_cost(program, tables.reshape(-1, program.block))
    # Where the program leaves payments open, as at α = 0, those of the formula are preferred.
    found = x.tolist()
    tables[..., program.width :] = payments_by_formula(program, tables[..., : program.n])
    values = [check_proof.dot(goal["objective"].terms, point) for point in (found, x.tolist())]
    as_good = values[0] == values[1] and not any(check_proof.primal_failures(program, x.tolist()))
    return Optimal(x.tolist() if as_good else found, multipliers)


def _incentives(program: Program, correlated: bool) -> Iterator[Key]:
    """Yield the keys of the misreport and participation constraints that GM1 needs.

    Neighbouring misreports and the lowest value's participation imply the rest, unless the bidder's
    beliefs change with its value.
    """
    for i, size in enumerate(program.shape):
        for kind, interim in program.interim.items():
            every = interim and correlated
            for type_ in program.types(kind, i):
                k = type_ if interim else program.profiles[type_][i]
                if kind == "misreport":
                    bids = (bid for bid in range(size) if abs(bid - k) == 1 or (every and bid != k))
                    yield from ((kind, i, type_, bid) for bid in bids)
                elif not k or every or (not interim and program.interim["misreport"]):
                    yield kind, i, type_


def _monotonicity(program: Program) -> Iterator[dict[Key, Fraction]]:
    """a_k ≤ a_{k+1}, as a sum of two misreports. Floats lose it where values are close."""
    interim = program.interim["misreport"]
    for i, values in enumerate(program.values):
        for low in program.types("misreport", i):
            k, high = (
                (low, low + 1) if interim else (program.profiles[low][i], low + program.strides[i])
            )
            if k + 1 < len(values):
                pair = ("misreport", i, low, k + 1), ("misreport", i, high, k)
                yield dict.fromkeys(pair, 1 / (values[k + 1] - values[k]))


def _at_least_cost(program: Program, profiles: Fractions) -> None:
    """An objective that ignores the cost leaves the domain's own variables anywhere."""
    n, width = program.n, program.width
    cost = {j: -to_flint(c) for j, c in enumerate(program.costs) if c and j >= n}
    for point in profiles if cost else ():
        fixed = [check_proof.Row([(i, Fraction(1))], point[i], True) for i in range(n)]
        polyhedron = polyhedron_of([*fixed, *program.domain], (), width)
        best = maximise(polyhedron.basis_among(range(polyhedron.count)), cost)
        point[:width] = list(map(to_fraction, best.basis.point))
