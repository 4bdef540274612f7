"""The slopes of the reduced form's optimum, as its constraints are loosened or tightened.

A multiplier that is unique is both slopes. For the others the reduced form is solved again.

Every optimal dual leaves the master program indifferent between the rules of the lottery. Usually
there is one more rule than binding constraints, and those equations alone fix the multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.mechanism.expectations import exact_seconds
from kkt_auction.mechanism.prices import ExpectedPrices
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.reduced.generation import SearchSettings, optimise
from kkt_auction.models.reduced.lottery import ReducedAnswer, default_gap
from kkt_auction.models.reduced.master import ConicMaster, LinearMaster
from kkt_auction.models.reduced.program import ReducedProgram, build_program, caps_used
from kkt_auction.models.secants import Job, Secants, cap_sizes
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.duals.library import may_vary
from kkt_auction.solvers.duals.normals import Optima, normal_cones
from kkt_auction.solvers.duals.ranges import NOISE
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Named
from kkt_auction.support.tolerances import SCALE_FLOOR, SOLVER_ERROR
from kkt_auction.support.work import progress

_FEWEST_ROUNDS = 30  # to expect of a solve


def of_domain(
    answer: ReducedAnswer,
    prices: ExpectedPrices,
    maximiser: Maximiser,
    loosened: Callable[[str, float], tuple[Rule, Maximiser]],
    seconds: float,
) -> ExpectedPrices:
    """The gains and losses of the domain's rows, given the `prices` of the Lagrangian rule.

    Those already hold if the extra multipliers are unique. `loosened` takes a row's name and an
    amount, and gives the rule on the changed domain, and that domain's maximiser without its cost.
    """
    if not any(doubt.any() for doubt in _doubtful(answer).values()):
        return prices

    def job(name: str, amount: float) -> Job:
        return _job(answer, *loosened(name, amount), answer.program.caps)

    return _secants(answer, seconds).of_domain(prices, maximiser, job)


def of_extras(answer: ReducedAnswer, seconds: float) -> Named[Floats]:
    """For each cap and extra constraint, by name, its entries' gains stacked on their losses."""
    program, secants, found = answer.program, _secants(answer, seconds), {}
    rule, groups, sizes = program.groups.rule, program.groups, _row_sizes(answer)

    def job(name: str, entry: int, amount: float) -> Job:
        caps, amounts = dict(program.caps), None
        if name in caps:
            caps[name] = caps[name] + amount * np.eye(1, len(caps[name]), entry)[0]
        elif program.extras:
            counts = {own: p.matrix.shape[0] for own, p in program.extras.form.named.items()}
            units = [(own == name) * np.eye(1, count, entry)[0] for own, count in counts.items()]
            amounts = amount * np.concatenate(units)
        return _job(answer, rule, program.costless, caps, amounts)

    multipliers = program.multipliers(answer.z)
    with progress(hold=True):
        for name, doubts in _doubtful(answer).items():
            prices = np.real(multipliers[name]).ravel()
            ends, size = np.stack([prices, prices]), abs(program.form.named[name].matrix) @ sizes
            first = entries = np.arange(len(prices))
            if name in program.caps:  # identical bidders share the slopes of the first of them
                first = groups.first[groups.of_bidder]
                size = cap_sizes(rule, name, program.caps[name])
            for k in np.flatnonzero(doubts.ravel() & (first == entries)).tolist():
                ends[:, k] = secants.ends(partial(job, name, k), size[k], prices[k])
            found[name] = ends[:, first].reshape(2, *doubts.shape)
    return Named(found)


def _job(answer: ReducedAnswer, rule: Rule, *changes: Any) -> Job:
    """Return the solve of the reduced form with these changes, and an estimate of its time."""
    each_round = exact_seconds(rule) + 1e-3 + 1e-5 * len(answer.z)
    optimum = partial(_optimum_with, answer.program, rule, *changes)
    return Job(max(answer.rounds, _FEWEST_ROUNDS) * each_round, optimum)


def _secants(answer: ReducedAnswer, seconds: float) -> Secants:
    gap = (answer.bound - answer.objective) / (abs(answer.objective) or 1)
    return Secants(answer.objective, max(gap, default_gap(answer.program)), seconds)


def _row_sizes(answer: ReducedAnswer) -> Floats:
    """The size of the terms of each row of the reduced form's constraints, at the answer."""
    form, point = answer.program.form, np.abs(answer.point)
    point[: answer.program.size] += SCALE_FLOOR * answer.program.groups.units
    return np.asarray(np.abs(form.b) + abs(form.A) @ point + np.finfo(float).tiny)


def _doubtful(answer: ReducedAnswer) -> dict[str, Bools]:
    """Mark the multipliers that may differ between optimal duals, with a mask for each constraint.

    A multiplier is unique if the equations of the master program's active columns determine it.
    With cones or a curved domain, every multiplier of a nearly active row is marked.
    """
    program, form = answer.program, answer.program.form
    size = _row_sizes(answer)
    worth = np.abs(answer.z) * size
    share = np.minimum(worth / (worth.sum() or 1), NOISE[True])
    optima = Optima.of_one(form.b - form.A @ answer.point, size, answer.z, share)
    basis = normal_cones(form, optima, SOLVER_ERROR).generators(0).basis
    rows = sp.hstack([sp.csr_array(answer.spans), form.A[:, program.size :]], format="csr")
    varying = may_vary(basis @ rows, form.price_map @ basis.T, SOLVER_ERROR)
    if form.cones or program.groups.rule.maximiser.curved:  # the equations then hold only noise
        near = normal_cones(form, optima, SCALE_FLOOR).generators(0).basis
        varying = abs(form.price_map) @ abs(near).sum(axis=0) > 0
    found = {name: np.asarray(part > 0) for name, part in form.by_name(1.0 * varying).items()}

    # A cap that the optimum meets anyway has no row, but may be met exactly.
    groups, met = program.groups, False
    used = caps_used(groups.rule.priors, *map(groups.by_bidder, groups.split(answer.point)[:2]))
    for name, caps in program.caps.items():
        exactly = (used[name] >= caps * (1 - SOLVER_ERROR)) & (not form.named[name].matrix.nnz)
        found[name], met = found[name][groups.of_bidder] | exactly, met or bool(exactly.any())
    if met:
        priced = program.multipliers(answer.z)
        found = {name: doubt | (priced[name] != 0) for name, doubt in found.items()}
    return found


def _optimum_with(
    program: ReducedProgram,
    rule: Rule,
    costless: Maximiser,
    caps: Mapping[str, Floats],
    amounts: Floats | None = None,
) -> float:
    """Solve the reduced form again with other data, and return its optimal objective.

    The domain is that of `rule`, the budgets and quotas are `caps`, and each entry of the extra
    constraints is loosened by its entry of `amounts`.
    """
    extras = program.extras
    if extras is not None and amounts is not None:
        extras = extras._replace(
            form=replace(extras.form, b=extras.form.b + amounts @ extras.form.price_map)
        )
    changed = replace(
        build_program(rule, costless, caps, program.subsidies, extras), typical=program.typical
    )
    master = ConicMaster if changed.form.cones else LinearMaster
    settings = SearchSettings(master, {"verbose": False}, limits.ROUNDS, np.inf)
    found = optimise(changed, default_gap(changed), settings)
    return float(changed.gains @ found.point) + changed.constant
