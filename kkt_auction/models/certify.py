"""GM1's KKT system, checked with every profile weighing the same.

Dividing the conditions on a(v) by f(v) gives the KKT system of that profile's own problem, with
the effective values as weights. A coupling row is judged against the rarest profile it can sway.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Floats
from kkt_auction.checks.certificate import Certificate, Collector
from kkt_auction.checks.incentives import note_misreports, value_scales
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import (
    DUAL,
    GAP,
    PRIMAL,
    SLACKNESS,
    STATIONARITY,
    kkt_residuals,
    weight_scale,
)
from kkt_auction.expectations.grid import digits
from kkt_auction.models import duals
from kkt_auction.tables import profile_values

if TYPE_CHECKING:
    from kkt_auction.models.solution import Solution

TOLERANCE = 1e-5
_Place = tuple[str, tuple[int, ...]]  # a row's name, and its profile if it has one


def certify_solution(solution: Solution) -> Certificate:
    program, problem = solution._program, solution.problem
    form, f = program.domain, program.probability[:, None]
    found = Collector(problem.priors, problem.names)
    indices = digits(np.arange(len(f)), solution.allocation.shape[:-1])
    values = profile_values([value_scales(prior) for prior in problem.priors])
    stakes = (values * form.unit).max(axis=1)
    x = np.hstack([solution.allocation.reshape(values.shape) / form.unit, solution._own])
    couplings = duals.couplings(solution)

    with np.errstate(all="ignore"):  # a probability that underflowed to 0 fails the certificate
        weights, unbalanced = duals.net_cost(solution) / f
        scale = np.maximum(
            weight_scale(form, np.maximum(weights, 0), x) * (weights > 0).any(axis=1), stakes
        )
        residuals = kkt_residuals(
            form, weights, x, solution._z / f, duals.kappa(solution) / f, scale
        )
        found.note_kkt(form, residuals, indices)
        found.note_array(
            STATIONARITY, np.abs(unbalanced), lambda i: f"payment of {problem.names[i]!r}", indices
        )
        column_stakes = np.tile(np.repeat(stakes * f[:, 0], form.n), 2)
        places = (partial(_incentive_place, solution), partial(_extra_place, solution))
        for coupling, place in zip(couplings, places, strict=False):
            _check_coupling(found, *coupling, column_stakes, place)

    bound = (solution._z @ form.b).sum() + sum(rows.b @ z for rows, _, z in couplings)
    found.note(GAP, abs(bound - solution.objective) / (stakes @ f[:, 0]), "the whole program")
    note_misreports(
        found, solution.allocation, solution.payments, form.unit, solution.truthfulness == "bic"
    )
    notes = list(solution.caveats)
    if solution._extra is None and _check_ironing(found, solution):
        notes.append("The canonical ironing was checked to be an optimal dual too.")
    scope = f"every profile ({len(f):,}) and every misreport, under {solution.truthfulness.upper()}"
    return Certificate(found.residuals(), TOLERANCE, scope, notes=tuple(notes))


def _check_coupling(
    found: Collector,
    form: ConeForm,
    u: Floats,
    z: Floats,
    column_stakes: Floats,
    place: Callable[[int], _Place],
) -> None:
    if not len(z):
        return
    none = np.zeros((1, 0))
    stakes = np.append(column_stakes, np.full(form.width - len(column_stakes), column_stakes.sum()))
    sway = form.pool_cones(abs(form.A @ sp.diags_array(1 / stakes)).max(axis=1).toarray().ravel())
    residuals = kkt_residuals(form, none, u[None], (z * sway)[None], none, np.ones(1))
    for condition in (PRIMAL, DUAL, SLACKNESS):
        row = int(np.argmax(residuals[condition]))
        found.note(condition, residuals[condition][0, row], *place(row))
    own = slice(len(column_stakes), None)
    terms = (abs(form.A).T @ np.abs(z))[own] + column_stakes.min()
    imbalance = (np.abs(form.A.T @ z)[own] / terms).max(initial=0)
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


def _check_ironing(found: Collector, solution: Solution) -> bool:
    """The canonical τ is an optimal dual if it is positive only where the interim rule is flat."""
    priors = solution.problem.priors
    if (
        max(map(len, priors)) > duals.MAX_IRONED_VALUES
        or not np.isfinite(np.concatenate(solution.virtual_values)).all()
    ):
        return False
    f = solution._program.probability.reshape(solution.allocation.shape[:-1])
    units = solution._program.bidder_units
    for i, (prior, tau) in enumerate(zip(priors, solution.canonical_tau, strict=True)):
        interim = duals.over_others(solution.allocation[..., i] * f, i) / prior.probabilities
        product = np.abs(tau * np.diff(interim)) / (
            units[1, i] * prior.probabilities[1:] + tau * units[0, i]
        )
        found.note(SLACKNESS, product.max(initial=0), f"the canonical τ of {found.names[i]!r}")
    return True
