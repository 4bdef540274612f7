"""Check a solution of GM1 against its KKT conditions, as strictly at rare profiles as at others.

Dividing the conditions on a(v) by f(v) gives the KKT system of that profile's own problem, with the
effective values as weights. A row that joins profiles is measured against the smallest of the
profiles that it affects. A profile of probability 0 is given the product of its marginals.

The *stake* of a profile is the size of the objective there. Residuals are relative to it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from kkt_auction.bidders.priors import value_scales
from kkt_auction.bidders.profiles import digits, profile_values
from kkt_auction.checks.certificate import Certificate, Collector
from kkt_auction.checks.incentives import note_misreports
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY, Checker
from kkt_auction.cones.rows import row_maxima, with_entries
from kkt_auction.cones.terms import CostTerms
from kkt_auction.models import duals
from kkt_auction.models.answer import Answer
from kkt_auction.models.incentives import Location
from kkt_auction.models.payments import lost_guarantees, no_ironing
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tolerances import SCALE_FLOOR

TOLERANCE = 1e-5
_FULL_SCALE = 1.0  # errors count against each variable's full size, as one solve sets them all


def certify_answer(answer: Answer) -> Certificate:
    """Compute the residuals of the KKT conditions and the duality gap, and try all misreports."""
    program, rule, extra = answer.program, answer.program.rule, answer.extra
    form, f, size = program.domain, program.weights[:, None], program.values.size
    found = Collector(rule.priors, rule.names)
    indices = digits(np.arange(len(f)), answer.allocation.shape[:-1])
    values = profile_values([value_scales(prior.values) for prior in rule.priors])
    x = np.hstack([answer.allocation.reshape(values.shape), answer.own])
    # A cost may keep allocations far below what the constraints allow.
    natural = None if rule.cost.form is None else rule.maximiser.checker.sizes
    sizes = Checker(form, _FULL_SCALE, natural).allocation_scales(x[:, : form.n])
    units, stakes = program.with_money(sizes), (values * sizes).max(axis=1)
    stakes += np.abs(x) @ np.abs(np.append(rule.cost.per_unit, program.own_costs))
    couplings, net = duals.couplings(answer), duals.net_gains(answer)
    columns = np.append(units, stakes @ program.probability)
    rate = _exchange_rate(answer, columns)
    stakes *= rate

    with np.errstate(all="ignore"):  # a probability that underflowed to 0 fails the certificate
        weights, unbalanced = net[: 2 * size].reshape(units.shape) / f
        stake = np.maximum((weights * sizes).max(axis=1), stakes)
        z, kappa = answer.z / f, duals.kappa(answer) / f
        for rows, share in ((~program.impossible, -net[2 * size]), (program.impossible, 0)):
            if rows.any():
                costs = rule.cost.terms and CostTerms.of_linear(share * program.epigraphs.costs)
                parts = (array[rows] for array in (weights, x, z, kappa, stake))
                residuals = Checker(form, _FULL_SCALE, sizes, costs).residuals(*parts)
                found.note_kkt(form, residuals, indices[rows])
        unbalanced = np.abs(unbalanced) / rate
        found.note_array(
            STATIONARITY, unbalanced, lambda i: f"payment of {rule.names[i]!r}", indices
        )
        column_stakes = np.tile(np.repeat(stakes * f[:, 0], form.n), 2)
        locators = (
            partial(program.incentives.locate, names=rule.names),
            partial(_locate_extra, answer),
        )
        for (coupled, u, y), locate in zip(couplings, locators, strict=False):
            known = columns[: coupled.width]
            _check_coupling(found, coupled, u, y, known, column_stakes, duals.gains(answer), locate)
    if extra is not None:
        found.note(PRIMAL, extra.evaluated.value, extra.evaluated.where)

    bound = (answer.z @ form.b).sum() + sum(coupled.b @ y for coupled, _, y in couplings)
    reached = [answer.objective]
    if extra is None or extra.gains is None:
        bound -= rule.cost.fixed
    else:
        bound += extra.constant
        reached.append(float(extra.gains @ answer.point) + extra.constant)
    for objective in reached:
        found.note(
            GAP, abs(bound - objective) / (stakes @ program.probability), "the whole program"
        )
    ex_post, joint = program.incentives.ex_post, program.matrices.joint
    note_misreports(
        found, answer.allocation, answer.payments, sizes, answer.interim, not ex_post, joint
    )
    notes = lost_guarantees(answer)
    if no_ironing(answer) is None and _check_ironing(found, answer, units[:, 0]):
        notes.append("The canonical ironing was checked to be an optimal dual too.")
    scope = (
        f"every profile ({len(f):,}) and every misreport, under "
        f"{'BIC' if answer.interim else 'DSIC'} with "
        f"{'ex-post' if ex_post else 'interim'} participation"
    )
    return Certificate(found.residuals(), TOLERANCE, scope, notes=tuple(notes))


def _exchange_rate(answer: Answer, columns: Floats) -> float:
    """Estimate how much a user's objective changes per unit of money. It is 1 for the usual one.

    `columns` holds the sizes of the allocations and payments, and last the expected stake.
    """
    extra, known = answer.extra, len(columns)
    if extra is None or extra.gains is None:
        return 1.0
    gains, stake = np.abs(extra.gains), columns[-1]
    # A nonlinear objective is written on variables of its own, and its slope is in the duals.
    natural = gains[known:] @ Checker(extra.form, _FULL_SCALE, columns).scales.sizes[known:]
    actual = gains[known:] @ np.abs(extra.own) + np.abs(extra.form.A.T @ extra.z)[:known] @ columns
    worth = gains[:known] @ columns + np.clip(actual, SCALE_FLOOR * natural, natural)
    # Each bidder's column has about the full stake of a profile.
    return float(worth / answer.program.domain.n / stake) or 1.0


def _check_coupling(
    found: Collector,
    form: ConeForm,
    u: Floats,
    z: Floats,
    units: Floats,
    column_stakes: Floats,
    gains: Floats,
    locate: Callable[[int], Location],
) -> None:
    """Record the KKT residuals of rows that join profiles, at the point u with multipliers z.

    These are feasibility, dual feasibility and complementary slackness for each row, and
    stationarity in the variables that only this form has.
    """
    checker = Checker(form, _FULL_SCALE, units)
    sizes, entries = checker.scales.sizes, abs(form.A)
    stakes = np.append(column_stakes, np.full(form.width - len(column_stakes), column_stakes.sum()))
    terms = entries.data * sizes[entries.indices]
    level, influence = (
        form.pool_cones(row_maxima(with_entries(entries, data)))
        for data in (terms, terms / stakes[entries.indices])
    )
    negligible = np.where(influence > 0, level / influence, column_stakes.min())
    residuals = checker.by_row(u[None], z[None], negligible[None], np.inf)
    for condition, (values,) in zip((PRIMAL, DUAL, SLACKNESS), residuals, strict=True):
        for row in np.argsort(values)[-1:].tolist():  # NaN comes last
            found.note(condition, values[row], *locate(row))
    own = slice(len(units), form.width)
    bulk = (entries.T @ np.abs(z))[own] + column_stakes.min() / sizes[own]
    imbalance = (np.abs((form.A.T @ z)[own] - gains[own]) / bulk).max(initial=0)
    found.note(STATIONARITY, imbalance, "a variable of the extra constraints")


def _locate_extra(answer: Answer, row: int) -> Location:
    assert answer.extra is not None
    return f"extra {answer.extra.form.row_name(row)}", ()


def _check_ironing(found: Collector, answer: Answer, units: Floats) -> bool:
    """Record whether the canonical τ is an optimal dual, and return whether that could be tested.

    It is optimal if it is positive only where the interim allocation is flat.
    """
    priors = answer.program.rule.priors
    if (
        max(map(len, priors)) > limits.IRONED_VALUES
        or not np.isfinite(np.concatenate(duals.virtual_values(answer))).all()
    ):
        return False
    f = answer.program.probability.reshape(answer.allocation.shape[:-1])
    for i, (prior, tau) in enumerate(zip(priors, duals.canonical_tau(answer), strict=True)):
        interim = duals.over_others(answer.allocation[..., i] * f, i) / prior.probabilities
        product = np.abs(tau * np.diff(interim)) / (
            units[1, i] * prior.probabilities[1:] + tau * units[0, i]
        )
        found.note(SLACKNESS, product.max(initial=0), f"the canonical τ of {found.names[i]!r}")
    return True
