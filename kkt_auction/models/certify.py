"""GM1's KKT system, checked with every profile weighing the same.

Dividing the conditions on a(v) by f(v) gives the KKT system of that profile's own problem, with
the effective values as weights. A coupling row is judged against the rarest profile it can sway.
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
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY, Judge
from kkt_auction.cones.rows import row_maxima, with_entries
from kkt_auction.models import duals
from kkt_auction.models.answer import CAVEATS, Answer
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats

TOLERANCE = 1e-5
_BLUR = 1.0  # one large solve leaves its error on every variable, however small its value
_Place = tuple[str, tuple[int, ...]]  # a row's name, and its profile if it has one


def certify_answer(answer: Answer) -> Certificate:
    program, rule = answer.program, answer.program.rule
    form, f = program.domain, program.probability[:, None]
    found = Collector(rule.priors, rule.names)
    indices = digits(np.arange(len(f)), answer.allocation.shape[:-1])
    values = profile_values([value_scales(prior.values) for prior in rule.priors])
    x = np.hstack([answer.allocation.reshape(values.shape), answer.own])
    # A cost may keep allocations far below what the constraints allow.
    natural = None if rule.cost.form is None else rule.maximiser.judge.sizes
    sizes = Judge(form, _BLUR, natural).scales(x[:, : form.n])
    judge = Judge(form, _BLUR, sizes, rule.maximiser.judge.costs)
    units, stakes = program.with_money(sizes), (values * sizes).max(axis=1)
    stakes += np.abs(x) @ np.abs(np.append(rule.cost.per_unit, program.own_costs))
    couplings = duals.couplings(answer)

    with np.errstate(all="ignore"):  # a probability that underflowed to 0 fails the certificate
        weights, unbalanced = duals.net_cost(answer) / f
        stake = np.maximum((weights * sizes).max(axis=1), stakes)
        residuals = judge.residuals(weights, x, answer.z / f, duals.kappa(answer) / f, stake)
        found.note_kkt(form, residuals, indices)
        found.note_array(
            STATIONARITY, np.abs(unbalanced), lambda i: f"payment of {rule.names[i]!r}", indices
        )
        column_stakes = np.tile(np.repeat(stakes * f[:, 0], form.n), 2)
        places = (partial(_incentive_place, answer), partial(_extra_place, answer))
        for coupling, place in zip(couplings, places, strict=False):
            _check_coupling(found, *coupling, units.ravel(), column_stakes, place)
    if answer.extra is not None:
        found.note(PRIMAL, answer.extra.evaluated.value, answer.extra.evaluated.where)

    bound = (answer.z @ form.b).sum() + sum(rows.b @ z for rows, _, z in couplings)
    bound -= rule.cost.fixed
    found.note(GAP, abs(bound - answer.objective) / (stakes @ f[:, 0]), "the whole program")
    note_misreports(found, answer.allocation, answer.payments, sizes, answer.interim)
    notes = list(() if answer.extra is None else CAVEATS)
    if answer.extra is None and _check_ironing(found, answer, units[:, 0]):
        notes.append("The canonical ironing was checked to be an optimal dual too.")
    truthfulness = "BIC" if answer.interim else "DSIC"
    scope = f"every profile ({len(f):,}) and every misreport, under {truthfulness}"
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


def _extra_place(answer: Answer, row: int) -> _Place:
    assert answer.extra is not None
    return f"extra {answer.extra.form.row_name(row)}", ()


def _incentive_place(answer: Answer, row: int) -> _Place:
    families = {"λ↓": answer.lambda_down, "λ↑": answer.lambda_up, "τ": answer.tau}
    for symbol, family in families.items():
        for name, prior, array in zip(
            answer.program.rule.names, answer.program.rule.priors, family, strict=True
        ):
            if row < array.size:
                if answer.interim:
                    return f"{symbol} of {name!r} at value {prior.values[row]:g}", ()
                return f"{symbol} of {name!r}", tuple(map(int, np.unravel_index(row, array.shape)))
            row -= array.size
    raise IndexError(row)


def _check_ironing(found: Collector, answer: Answer, units: Floats) -> bool:
    """The canonical τ is an optimal dual if it is positive only where the interim rule is flat."""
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
