"""Which payments to report, where several are optimal, and what to say about them."""

from __future__ import annotations

import numpy as np

from kkt_auction.bidders.caps import least_rates
from kkt_auction.bidders.joint import beliefs
from kkt_auction.bidders.priors import largest_value_scales, signs, value_scales
from kkt_auction.mechanism.payments import payment_table
from kkt_auction.models.answer import Answer, Extra
from kkt_auction.models.budgets import unit_prices
from kkt_auction.models.program import FullProgram
from kkt_auction.support.arrays import Floats
from kkt_auction.support.rendering import cell
from kkt_auction.support.tolerances import FEASIBLE, SOLVER_ERROR

_NO_IRONING = (
    "With {} the allocation need not maximise ironed virtual values, and there is no canonical "
    "ironing."
)


def _prefers_formula(program: FullProgram, extra: Extra | None) -> bool:
    """Is the payment formula optimal for any optimal allocation, as long as it meets the caps?"""
    if extra is not None and extra.writes_payments:
        return False
    dominant = not program.matrices.interim and program.incentives.ex_post
    return program.matrices.joint is None or dominant


def canonical_payments(
    program: FullProgram, extra: Extra | None, allocation: Floats, found: Floats
) -> Floats:
    """Replace the payments that a solver `found` by equally good ones that do not depend on it.

    The payment formula is used where it is optimal and meets the caps. Otherwise the solver's
    payments stay, with small changes that remove freedom which the program leaves.
    """
    priors, matrices = program.rule.priors, program.matrices
    budgets = np.inf if extra is None else extra.budgets
    if _prefers_formula(program, extra):  # α = 0 leaves them free, and BIC fixes only their means
        formula = payment_table(priors, allocation)
        found = _within_caps(program, extra, allocation, formula, found) if extra else formula
    elif matrices.interim and not (extra is not None and extra.writes_payments):
        # Only a liar meets a profile of probability 0, so to pay one's bid there is truthful.
        bids = program.values.reshape(found.shape) * allocation
        impossible = program.incentives.probability[..., None] == 0
        found = np.where(impossible, np.maximum(found, bids), found)
    return np.minimum(found, budgets)


def _within_caps(
    program: FullProgram, extra: Extra, allocation: Floats, formula: Floats, found: Floats
) -> Floats:
    """Choose each bidder's payments so that they respect its budget and any ban on subsidies.

    The first choice is the payment formula. Under BIC the second is a price per unit won. If
    neither fits, the solver's payments stay, or under BIC their interim mean where that is allowed.
    """
    if not extra.on_payments:
        return formula
    priors, f = program.rule.priors, program.incentives.probability
    payments = found.copy()
    for i, (prior, least) in enumerate(zip(priors, least_rates(priors), strict=True)):
        a, by_formula, paid = (
            np.moveaxis(t[..., i], i, 0) for t in (allocation, formula, payments)
        )
        choices = [by_formula]
        if program.matrices.interim:
            x, p, mean = (
                (t.reshape(len(prior), -1) * beliefs(f, i)).sum(axis=1)
                for t in (a, by_formula, paid)
            )
            choices.append((a.T * unit_prices(prior.values, x, p)).T)
            if not program.incentives.ex_post and (extra.subsidies or not least):
                paid.T[:] = mean
            # Under BIC a share may fall as the bid rises, and the formula then pays losers.
            noise = SOLVER_ERROR * value_scales(prior.values).max() * np.abs(a).max()
            choices = choices[int((by_formula < least * a - noise).any()) :]
        for choice in choices:
            if choice.max() <= extra.budgets[i] * (1 + FEASIBLE):
                paid[:] = choice
                break
    return payments


def no_ironing(answer: Answer) -> str | None:
    """A sentence on why the theory of ironing does not apply to this answer, or None if it does."""
    if answer.program.matrices.joint is not None:
        return _NO_IRONING.format("correlated values")
    if answer.extra is None:
        return None
    own = answer.extra.gains is not None
    return _NO_IRONING.format("an objective of your own" if own else "extra constraints")


def lost_guarantees(answer: Answer) -> list[str]:
    """Sentences on the usual guarantees that extra constraints or correlated values take away."""
    if (first := no_ironing(answer)) is None:
        return []
    notes = [
        first,
        "DSIC and BIC may have different optima, and an integral domain may have a fractional one.",
    ]
    extra, interim = answer.extra, answer.program.matrices.interim
    capped = extra is not None and (
        extra.on_payments if interim else np.isfinite(extra.budgets).any()
    )
    if capped or not _prefers_formula(answer.program, extra):
        notes.append("Payments are the solver's, and need not follow the payment formula.")
    return notes


def payment_warnings(answer: Answer) -> list[str]:
    """Warnings, with the largest amount, if a buyer can be paid or a bidder can lose by bidding."""
    program, rule = answer.program, answer.program.rule
    a, p = (table.reshape(program.values.shape) for table in (answer.allocation, answer.payments))
    tops = largest_value_scales(rule.priors)
    noise = SOLVER_ERROR * tops * rule.maximiser.checker.allocation_scales(a)
    amounts = {
        "A buyer can be paid: {!r} receives up to {}.": -p * (signs(rule.priors) > 0),
        "Taking part can be worse than staying away: {!r} loses up to {}.": p - program.values * a,
    }
    notes = []
    for sentence, table in amounts.items():
        most = np.where(table > noise, table, 0).max(axis=0)
        if most.any():
            notes.append(sentence.format(rule.names[most.argmax()], cell(float(most.max()))))
    return notes
