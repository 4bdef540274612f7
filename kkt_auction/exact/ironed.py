"""Independent bidders: iron in rationals, solve each profile, and write down GM1's multipliers.

Those are λ↓_k = α P(v ≥ v_k) and λ↑ = 0, with τ_k for a_k ≤ a_{k+1}. A proof has no such row, but
it is the sum of the two misreports between v_k and v_{k+1}, divided by their distance.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from flint import fmpq_mat

from kkt_auction.bidders.profiles import profile_values
from kkt_auction.checks.check_proof import Key, Program
from kkt_auction.cones.form import ConeForm
from kkt_auction.exact.programs import Optimal, payments_by_formula, polyhedron_of
from kkt_auction.exact.simplex import Basis, Optimum, maximise
from kkt_auction.mechanism import tables
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.choose import general_maximiser
from kkt_auction.support.arrays import Ints
from kkt_auction.support.elimination import ONE, ZERO, Rational, Row, to_flint, to_fraction
from kkt_auction.support.tolerances import FEASIBLE
from kkt_auction.support.work import track

_EQUAL, _PRICED, _TIGHT, _SLACK = range(4)
Point = list[Rational]


class ExactIroning(NamedTuple):
    virtual: list[Fraction]
    ironed: list[Fraction]
    tau: list[Fraction]
    at_least: list[Fraction]  # P(v ≥ v_k)


def iron(values: Sequence[Fraction], f: Sequence[Fraction], alpha: Fraction) -> ExactIroning:
    """By pooling adjacent violators."""
    at_least = list(accumulate(f[::-1]))[::-1]
    rents = [(values[k + 1] - values[k]) * at_least[k + 1] / f[k] for k in range(len(f) - 1)]
    phi = [value - alpha * rent for value, rent in zip(values, [*rents, Fraction(0)], strict=True)]
    pools: list[tuple[Fraction, Fraction, int]] = []  # the mean, the probability and the length
    for mean, mass in zip(phi, f, strict=True):
        length = 1
        while pools and pools[-1][0] >= mean:
            other, weight, more = pools.pop()
            mean = (mean * mass + other * weight) / (mass + weight)
            mass, length = mass + weight, length + more
        pools.append((mean, mass, length))
    ironed = [mean for mean, _, length in pools for _ in range(length)]
    tau = accumulate(f[k] * (phi[k] - ironed[k]) for k in range(len(f) - 1))
    return ExactIroning(phi, ironed, list(tau), at_least)


def solve_by_profile(
    program: Program, ironings: Sequence[ExactIroning], rule: Rule, form: ConeForm, fair: bool
) -> Optimal:
    n, width, height = program.n, program.width, len(program.domain)
    polyhedron = polyhedron_of(program.domain, range(n), width)
    by_face: dict[frozenset[int], Point] = {}
    losses = [-to_flint(cost) for cost in program.costs]
    net = [[to_flint(w) + losses[i] for w in own.ironed] for i, own in enumerate(ironings)]
    levels = [np.append(0, np.diff(np.array(own.ironed)) > 0).cumsum().tolist() for own in ironings]
    states, starts, solved = _float_states(program, rule, form), {}, {}

    def solve(profile: tuple[int, ...], state: Ints) -> tuple[list[Fraction], dict[int, Fraction]]:
        if (key := state.tobytes()) not in starts:
            order = np.argsort(state, kind="stable")[: np.count_nonzero(state < _SLACK)]
            starts[key] = polyhedron.basis_among(order.tolist()).rows
        start: Basis = polyhedron.basis(starts[key])
        weights = [net[i][k] for i, k in enumerate(profile)]
        optimum = maximise(start, dict(enumerate(weights + losses[n:])))
        prices = {r: to_fraction(y) for r, y in optimum.multipliers.items() if r < height}
        return list(map(to_fraction, _tie_broken(optimum, weights, fair, by_face))), prices

    x = np.empty((len(program.f), program.block), object)
    multipliers: dict[Key, Fraction] = {}
    for p, profile in enumerate(track(program.profiles, len(program.f), "Solving exactly")):
        if (key := tuple(levels[i][k] for i, k in enumerate(profile))) not in solved:
            solved[key] = solve(profile, states[profile])
        x[p, :width], prices = solved[key]
        multipliers.update({("domain", r, p): program.f[p] * y for r, y in prices.items()})
    allocation = x[:, :n].reshape(*program.shape, n)
    x[:, width:] = payments_by_formula(program, allocation).reshape(-1, n)
    for i, own in enumerate(ironings):
        multipliers.update(_incentive_multipliers(program, i, own))
    return Optimal(x.ravel().tolist(), multipliers)


def _float_states(program: Program, rule: Rule, form: ConeForm) -> Ints:
    """By profile and row, what the float solution at the nearest values made of that row."""
    if rule.maximiser.form.A.shape != form.A.shape:  # a closed form that keeps only its priced rows
        rule = replace(rule, maximiser=general_maximiser(form))
    x, z = tables.solutions(rule)
    shape, count = x.shape[:-1], x.size // form.width
    x, z = x.reshape(count, -1), z.reshape(count, -1)
    kappa = form.kappa(profile_values([bidder.net for bidder in rule.bidders]), z)
    sizes = np.abs(x).max(axis=0)
    slacks = np.hstack([form.b - x @ form.A.T, x[:, : form.n]])
    tight = slacks <= FEASIBLE * np.append(abs(form.A) @ sizes, sizes[: form.n])
    states = np.select([np.hstack([z, kappa]) > 0, tight], [_PRICED, _TIGHT], _SLACK)
    states[:, : form.equalities] = _EQUAL
    nearest = (
        np.searchsorted((prior.values[1:] + prior.values[:-1]) / 2, np.array(values, float))
        for prior, values in zip(rule.priors, program.values, strict=True)
    )
    return np.asarray(states.astype(np.int8).reshape(*shape, -1)[np.ix_(*nearest)])


def _incentive_multipliers(
    program: Program, i: int, own: ExactIroning
) -> Iterator[tuple[Key, Fraction]]:
    values, step = program.values[i], program.strides[i]
    both = [tau / (values[k + 1] - values[k]) for k, tau in enumerate(own.tau)]
    by_value: list[tuple[str, int, Key, Fraction]] = [("participation", 0, (), program.alpha)]
    for k, shared in enumerate(both):
        down = program.alpha * own.at_least[k + 1] + shared
        by_value += [("misreport", k + 1, (k,), down), ("misreport", k, (k + 1,), shared)]
    for kind, k, bid, multiplier in by_value:
        if multiplier and program.interim[kind]:
            yield (kind, i, k, *bid), multiplier
        elif multiplier:
            for p, others in program.beliefs[i][0]:
                yield (kind, i, p + k * step, *bid), multiplier * others


def _tie_broken(
    optimum: Optimum, weights: list[Rational], fair: bool, by_face: dict[frozenset[int], Point]
) -> Point:
    """Return the optimal point that the tie rule picks, and remember it in `by_face`.

    A face of the domain is given by the rows that stay tight on it.
    """
    basis, face, n = optimum.basis, frozenset(optimum.multipliers), len(weights)
    if fair:  # trades that just break even are made first
        stakes = {i: abs(w) for i, w in enumerate(weights) if w}
        idle = {i: ONE for i, w in enumerate(weights) if not w}
        basis, face = _narrowed(basis, face, [stakes, idle])
    if face not in by_face:
        in_order = ({i: ONE} for i in range(n))
        by_face[face] = (
            _least_norm(basis, face, n) if fair else _narrowed(basis, face, in_order)[0].point
        )
    return by_face[face]


def _narrowed(
    basis: Basis, face: frozenset[int], costs: Iterable[Row]
) -> tuple[Basis, frozenset[int]]:
    """Maximise the costs in turn over a face, and return the last basis and the face left."""
    for cost in costs:
        if len(face) == len(basis.rows):
            break
        basis, multipliers = maximise(basis, cost, face)
        face = face.union(multipliers)
    return basis, face


def _least_norm(basis: Basis, face: frozenset[int], n: int) -> Point:
    """Find the point of a face whose first n entries have the least norm, by Wolfe's algorithm."""

    def inner(first: Point, second: Point) -> Rational:
        return sum((first[i] * second[i] for i in range(n)), ZERO)

    vertices, shares = [basis.point], [ONE]
    while True:
        here: Point = (fmpq_mat([shares]) * fmpq_mat(vertices)).entries()
        basis = maximise(basis, {i: -here[i] for i in range(n)}, face).basis
        if inner(here, basis.point) >= inner(here, here):
            return here
        vertices, shares = [*vertices, basis.point], [*shares, ZERO]
        while True:  # to the nearest point of their affine hull, as far as the convex hull allows
            gram = fmpq_mat([[1 + inner(u, v) for v in vertices] for u in vertices])
            best = gram.solve(fmpq_mat([[ONE]] * len(vertices))).entries()
            pairs = [(old, new / sum(best)) for old, new in zip(shares, best, strict=True)]
            step = min((old / (old - new) for old, new in pairs if new < 0), default=ONE)
            shares = [old + step * (new - old) for old, new in pairs]
            vertices = [vertex for vertex, share in zip(vertices, shares, strict=True) if share]
            shares = list(filter(None, shares))
            if step == 1:
                break
