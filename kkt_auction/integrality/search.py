"""Looking for counterexamples in systems of any size, at the optima of random objectives.

HiGHS only proposes a basis. Its vertex, its duals and all that is concluded are exact.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from math import gcd

import numpy as np
from flint import fmpq

from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.exact import (
    ONE,
    Inequalities,
    Rational,
    Row,
    as_fractions,
    combination,
    denominator,
    dot,
    solve,
    transposed,
)
from kkt_auction.integrality.families.packing import Lead, as_matrix
from kkt_auction.integrality.findings import Findings
from kkt_auction.integrality.guide import Guide
from kkt_auction.integrality.system import System
from kkt_auction.integrality.verdicts import SubmatrixWitness
from kkt_auction.support.arrays import Ints

_NEVER = 10**6  # the weight that keeps a bidder out


@dataclass(frozen=True)
class _Corner:
    """A feasible point, the basis that fixes it, and all the constraints that are tight there."""

    point: list[Rational]
    basis: list[int]
    rows: list[Row]
    tight: list[int]

    def duals(self, objective: Row, budget: Budget) -> list[Rational]:
        return solve(transposed(self.rows), objective, budget)


def search(
    system: System,
    exact: Inequalities,
    hint: SubmatrixWitness | None,
    findings: Findings,
    budget: Budget,
    leads: Sequence[Lead] = (),
    most: int | None = None,
) -> None:
    """The leads are followed first, and then the `most` random objectives."""
    guide = Guide(system)
    tried: set[bytes] = set()
    led = [
        (np.where(as_matrix([lead.bidders], system.n)[0], 1, -_NEVER), lead.reason)
        for lead in leads
    ]
    random = ((weights, "") for weights in islice(_objectives(system, hint, findings), most))
    for weights, cause in chain(led, random):
        weights = np.pad(weights, (0, system.width - len(weights)))
        budget.spend(100 + guide.size // 20)
        basis = guide.basis(weights, budget)
        if basis is None or basis.tobytes() in tried:
            continue
        tried.add(basis.tobytes())
        budget.spend(guide.size // 3)
        corner = _corner(exact, basis, budget)
        if corner is None:
            continue
        objective = {j: fmpq(weight) for j, weight in enumerate(weights.tolist())}
        allocation = corner.point[: system.n]
        if (
            findings.integral is None
            and denominator(allocation) > 1
            and not weights[system.n :].any()
            and (system.width == system.n or _is_only_optimum(exact, corner, objective, budget))
        ):
            findings.refute_integral(as_fractions(allocation), cause)
        if findings.tdi is None and (witness := _refute_tdi(exact, corner, objective, budget)):
            findings.refute_tdi(witness, cause)
        if findings.complete:
            return


def _objectives(
    system: System, hint: SubmatrixWitness | None, findings: Findings
) -> Iterator[Ints]:
    """Whole weights, mostly on the allocation, aimed in turn at places where fractions arise."""
    rng, n = np.random.default_rng(0), system.n
    signs = system.G.sign()[:, :n].astype(np.int64)
    fractional_bounds = np.flatnonzero(system.b != np.round(system.b))

    def towards(rows: Ints) -> Ints:
        # The optimum of a sum of rows tends to make them tight, and is seldom unbounded.
        weights: Ints = rng.integers(500, 1000, len(rows)) @ signs[rows] - rng.integers(1, 50, n)
        return weights

    for _ in range(system.width * (1 + system.width // 10)):
        # Objectives that favour few bidders come first, since they are quick in a large system.
        some_rows = np.flatnonzero(rng.random(system.height) < rng.random())
        yield np.where(n * rng.random(n) < 300, rng.integers(500, 1000, n), -1)
        if len(fractional_bounds):
            yield towards(rng.choice(fractional_bounds, 1)) + 25
        if system.width > n and findings.tdi is None:
            # A further variable is fractional where it is pressed down on many equal bidders.
            equal = np.where(rng.random(n) < rng.uniform(0.3, 1.3), 1_000, -1_000)
            yield np.append(equal, np.full(system.width - n, -1))
            yield np.append(equal, rng.integers(-20, 20, system.width - n))
        if hint is not None:
            elsewhere = ~np.isin(np.arange(n), hint.columns)
            yield towards(np.array(hint.rows)) - _NEVER * elsewhere
            yield towards(np.union1d(hint.rows, some_rows)) - rng.integers(0, 2000, n) * elsewhere
        yield towards(some_rows)
        yield rng.integers(-1000, 1000, n)


def _corner(system: Inequalities, proposed: Ints, budget: Budget) -> _Corner | None:
    basis: list[int] = proposed.tolist()
    if len(basis) != system.width:
        return None
    rows = [system.rows[index] for index in basis]
    try:
        point = solve(rows, {k: system.bounds[index] for k, index in enumerate(basis)}, budget)
    except ZeroDivisionError:  # rounding hid from HiGHS that the rows are dependent
        return None
    slacks = [system.bounds[i] - dot(system.rows[i], point) for i in range(system.count)]
    if min(slacks) < 0:
        return None
    return _Corner(point, basis, rows, [i for i, slack in enumerate(slacks) if not slack])


def _is_only_optimum(system: Inequalities, corner: _Corner, objective: Row, budget: Budget) -> bool:
    """Whether the corner's allocation is the only one to maximise the objective, so a vertex.

    Every optimum keeps the rows with a positive dual tight. The allocation is unique if loosening
    any other row of the basis does not move it.
    """
    duals = corner.duals(objective, budget)
    for place, (index, dual) in enumerate(zip(corner.basis, duals, strict=True)):
        if dual < 0 or (dual and index >= system.count):
            return False
        if not dual and any(solve(corner.rows, {place: ONE}, budget)[: system.n]):
            return False
    return True


def _refute_tdi(
    system: Inequalities, corner: _Corner, objective: Row, budget: Budget
) -> tuple[int, ...] | None:
    """A whole objective, best at this corner, that plainly has no whole optimal dual."""
    if max(corner.basis) >= system.count:
        return None
    # Optimal duals use only tight rows, so whole ones make the maximum a multiple of `grid`.
    bounds = [system.bounds[index] for index in corner.tight]
    common = denominator(bounds)
    grid = fmpq(gcd(*(int(bound * common) for bound in bounds)), common)
    off_grid = next((j for j, x in enumerate(corner.point) if x and (x / grid).q > 1), None)
    if off_grid is None and not _has_one_dual(system, corner, budget):
        return None
    # Adding whole multiples of the basis's rows brings any whole vector into their cone.
    start = objective if off_grid is None else {off_grid: ONE}
    duals = corner.duals(start, budget)
    scales = [denominator(row.values()) for row in corner.rows]
    duals = [dual - size * (dual / size).floor() for dual, size in zip(duals, scales, strict=True)]
    if denominator(duals) == 1:
        return None
    return tuple(map(int, combination(duals, corner.rows, system.width)))


def _has_one_dual(system: Inequalities, corner: _Corner, budget: Budget) -> bool:
    """Whether every tight row is zero or, up to sign, a row of the basis."""
    budget.spend(len(corner.tight))
    by_columns = {tuple(row): row for row in corner.rows}
    others = (system.rows[index] for index in set(corner.tight) - set(corner.basis))
    return all(
        not row or by_columns.get(tuple(row)) in (row, {j: -value for j, value in row.items()})
        for row in others
    )
