"""GM1's KKT system, checked with every profile weighing the same.

Dividing the conditions on a(v) by f(v) gives the KKT system of that profile's own problem, with
the effective values as weights. A coupling row is judged against the rarest profile it can sway.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.arrays import Floats
from kkt_auction.checks.certificate import Certificate, Collector
from kkt_auction.checks.incentives import note_misreports, value_scales
from kkt_auction.cones.form import ConeForm, row_maxima, with_entries
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY, Judge
from kkt_auction.expectations.grid import digits
from kkt_auction.models import duals
from kkt_auction.tables import profile_values

if TYPE_CHECKING:
    from kkt_auction.models.solution import Solution

TOLERANCE = 1e-5
_BLUR = 1.0  # one large solve leaves its error on every variable, however small its value
_Place = tuple[str, tuple[int, ...]]  # a row's name, and its profile if it has one


def certify_solution(solution: Solution) -> Certificate:
    program, problem = solution._program, solution.problem
    form, f = program.domain, program.probability[:, None]
    found = Collector(problem.priors, problem.names)
    indices = digits(np.arange(len(f)), solution.allocation.shape[:-1])
    values = profile_values([value_scales(prior) for prior in problem.priors])
    x = np.hstack([solution.allocation.reshape(values.shape), solution._own])
    sizes = Judge(form, _BLUR).scales(x[:, : form.n])
    judge, units = Judge(form, _BLUR, sizes), program.with_money(sizes)
    stakes = (values * sizes).max(axis=1)
    couplings = duals.couplings(solution)

    with np.errstate(all="ignore"):  # a probability that underflowed to 0 fails the certificate
        weights, unbalanced = duals.net_cost(solution) / f
        stake = np.maximum((weights * sizes).max(axis=1), stakes)
        residuals = judge.residuals(weights, x, solution._z / f, duals.kappa(solution) / f, stake)
        found.note_kkt(form, residuals, indices)
        found.note_array(
            STATIONARITY, np.abs(unbalanced), lambda i: f"payment of {problem.names[i]!r}", indices
        )
        column_stakes = np.tile(np.repeat(stakes * f[:, 0], form.n), 2)
        places = (partial(_incentive_place, solution), partial(_extra_place, solution))
        for coupling, place in zip(couplings, places, strict=False):
            _check_coupling(found, *coupling, units.ravel(), column_stakes, place)
    if solution._extra is not None:
        found.note(PRIMAL, solution._extra.evaluated.value, solution._extra.evaluated.where)

    bound = (solution._z @ form.b).sum() + sum(rows.b @ z for rows, _, z in couplings)
    found.note(GAP, abs(bound - solution.objective) / (stakes @ f[:, 0]), "the whole program")
    note_misreports(
        found, solution.allocation, solution.payments, sizes, solution.truthfulness == "bic"
    )
    notes = list(solution.caveats)
    if solution._extra is None and _check_ironing(found, solution, units[:, 0]):
        notes.append("The canonical ironing was checked to be an optimal dual too.")
    scope = f"every profile ({len(f):,}) and every misreport, under {solution.truthfulness.upper()}"
    return Certificate(found.residuals(), TOLERANCE, scope, notes=tuple(notes))


def _check_coupling(
    found: Collector,
    form: ConeForm,
    u: Floats,
    z: Floats,
    units: Floats,
    column_stakes: Floats,
    place: Callable[[int], _Place],
) -> None:
    if not len(z):
        return
    judge = Judge(form, _BLUR, units)
    sizes, entries = judge.yardstick.sizes, abs(form.A)
    stakes = np.append(column_stakes, np.full(form.width - len(units), column_stakes.sum()))
    terms = entries.data * sizes[entries.indices]
    level, sway = (
        form.pool_cones(row_maxima(with_entries(entries, data)))
        for data in (terms, terms / stakes[entries.indices])
    )
    negligible = np.where(sway > 0, level / sway, column_stakes.min())
    residuals = judge.by_row(u[None], z[None], negligible[None], np.inf)
    for condition, (values,) in zip((PRIMAL, DUAL, SLACKNESS), residuals, strict=True):
        row = int(np.argmax(values))
        found.note(condition, values[row], *place(row))
    own = slice(len(units), None)
    bulk = (entries.T @ np.abs(z))[own] + column_stakes.min() / sizes[own]
    imbalance = (np.abs(form.A.T @ z)[own] / bulk).max(initial=0)
    found.note(STATIONARITY, imbalance, "a variable of the extra constraints")


def _extra_place(solution: Solution, row: int) -> _Place:
    assert solution._extra is not None
    return f"extra {solution._extra.form.row_name(row)}", ()


def _incentive_place(solution: Solution, row: int) -> _Place:
    families = {"λ↓": solution.lambda_down, "λ↑": solution.lambda_up, "τ": solution.tau}
    for symbol, family in families.items():
        for name, prior, array in zip(
            solution.problem.names, solution.problem.priors, family, strict=True
        ):
            if row < array.size:
                if solution.truthfulness == "bic":
                    return f"{symbol} of {name!r} at value {prior.values[row]:g}", ()
                return f"{symbol} of {name!r}", tuple(map(int, np.unravel_index(row, array.shape)))
            row -= array.size
    raise IndexError(row)


def _check_ironing(found: Collector, solution: Solution, units: Floats) -> bool:
    """The canonical τ is an optimal dual if it is positive only where the interim rule is flat."""
    priors = solution.problem.priors
    if (
        max(map(len, priors)) > duals.MAX_IRONED_VALUES
        or not np.isfinite(np.concatenate(solution.virtual_values)).all()
    ):
        return False
    f = solution._program.probability.reshape(solution.allocation.shape[:-1])
    for i, (prior, tau) in enumerate(zip(priors, solution.canonical_tau, strict=True)):
        interim = duals.over_others(solution.allocation[..., i] * f, i) / prior.probabilities
        product = np.abs(tau * np.diff(interim)) / (
            units[1, i] * prior.probabilities[1:] + tau * units[0, i]
        )
        found.note(SLACKNESS, product.max(initial=0), f"the canonical τ of {found.names[i]!r}")
    return True
