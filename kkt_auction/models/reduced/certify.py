"""The reduced form's certificate: the lottery is truthful and feasible, and nothing beats it.

By weak duality, no truthful auction that meets the constraints exceeds the Lagrangian rule's bound.
That needs multipliers of the right sign, under which no ray and no variable of the constraints
gains, and it needs that rule to be optimal: its ironing, and its answer at each profile.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.bidders.bids import value_indices
from kkt_auction.bidders.caps import least_rates
from kkt_auction.bidders.priors import stated, value_scales
from kkt_auction.bidders.profiles import profile_values
from kkt_auction.checks.certificate import TRUTHFULNESS, Certificate, Collector
from kkt_auction.checks.optimality import certify_awards, sample_bids
from kkt_auction.cones.residuals import DUAL, GAP, PRIMAL, SLACKNESS, STATIONARITY, Checker
from kkt_auction.mechanism.rule import Rule
from kkt_auction.mechanism.running import Awards, run
from kkt_auction.models.reduced.generation import bound_at, coefficients_at, objective_scale
from kkt_auction.models.reduced.lottery import ALL_PAY, ReducedAnswer, payments_due
from kkt_auction.models.reduced.pricing import best_column, point_of
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, counted, product_of_lengths
from kkt_auction.support.tolerances import SCALE_FLOOR

_BLOCK = 2**20  # misreports at a time


def certify_interim(answer: ReducedAnswer) -> Certificate:
    """Check the constraints, the gap and truthfulness on the interim rules alone.

    This is quick, since it trusts that the lottery really has those interim rules.
    """
    residuals = _interim_checked(answer).residuals()
    return Certificate(residuals, answer.tolerance, "the interim rules", sampled=True)


def certify_lottery(answer: ReducedAnswer) -> Certificate:
    """Check the interim rules, and that the lottery and the bound are what they claim to be.

    The lottery's mean and the bound are computed again. The Lagrangian rule and the likeliest rules
    of the lottery are then run and certified at all profiles, or at a sample of them.
    """
    found, program = _interim_checked(answer), answer.program
    _check_mean(found, answer)
    fresh = best_column(program, coefficients_at(program, answer.z))
    _check_gap(found, answer, bound_at(program, answer.z, fresh))
    # The search takes a quicker way to a rule's interim allocation than `solve` does.
    again = point_of(program.groups, fresh.rule, program.groups.values)
    x = program.groups.split(np.abs(again - fresh.u) / program.groups.units)[0]
    found.note(GAP, x.max(), "the interim allocation behind the bound")
    rules = [fresh.rule, *answer.rules[: limits.VERIFY_RULES]]
    bids, total = _some_bids(fresh.rule, len(rules)), product_of_lengths(fresh.rule.priors)
    sampled = len(bids) < total or len(rules) <= len(answer.rules)
    for rule in rules:
        awards = run(rule, bids)
        checked = certify_awards(rule, bids, awards, drawn=False)
        if rule is not fresh.rule:
            _check_budgets(found, answer, bids, awards)
        sampled |= checked.sampled
        # Rescale the residuals, so that each rule is judged by its own solver's tolerance.
        for condition, worst in checked.residuals.items():
            found.note(
                condition, worst.value * min(answer.tolerance / checked.tolerance, 1), worst.where
            )
    scope = (
        f"the interim rules with their misreports; the bound; and {len(rules) - 1:,} of the "
        f"{counted(len(answer.rules), 'rule')} at {len(bids):,} of the {counted(total, 'profile')}"
    )
    return Certificate(found.residuals(), answer.tolerance, scope, sampled)


def _some_bids(rule: Rule, rules: int) -> Floats:
    """The profiles at which rules are checked: all of them if they are few, and else a sample."""
    bids = sample_bids(rule)
    if product_of_lengths(rule.priors) <= len(bids) and len(rule.priors) <= limits.TABLE_AXES:
        return profile_values([stated(prior) for prior in rule.priors])
    return bids[:: min(rules, len(bids) // 2)]


def _interim_checked(answer: ReducedAnswer) -> Collector:
    rule = answer.program.groups.rule
    found = Collector(rule.priors, rule.names)
    for condition in (PRIMAL, DUAL, STATIONARITY, SLACKNESS):
        found.note(condition, 0, "")
    found.note(PRIMAL, answer.evaluated.value, answer.evaluated.where)
    _check_rows(found, answer)
    _check_gap(found, answer, answer.bound)
    _check_misreports(found, answer)
    return found


def _scale(answer: ReducedAnswer) -> float:
    program = answer.program
    u = np.maximum(np.abs(answer.point[: program.size]), np.abs(answer.lagrangian.u))
    return objective_scale(program, u, answer.objective, answer.z)


def _check_gap(found: Collector, answer: ReducedAnswer, bound: float) -> None:
    found.note(GAP, abs(bound - answer.objective) / _scale(answer), "the whole program")


def _check_rows(found: Collector, answer: ReducedAnswer) -> None:
    """Record the constraints' KKT residuals, and check that no ray improves the Lagrangian."""
    program, point, z, scale = answer.program, answer.point, answer.z, _scale(answer)
    form, size = program.form, program.size
    gains = coefficients_at(program, z) @ program.rays
    terms = (np.abs(program.u_gains) + np.abs(z) @ abs(program.loads)) @ abs(program.rays)
    found.note(DUAL, (gains / (terms + scale)).max(initial=0), "a flat subsidy")
    if not len(z):
        return
    checker = Checker(form, sizes=program.groups.units)
    residuals = checker.by_row(point[None], z[None], np.full((1, 1), scale), np.inf)
    for condition, (values,) in zip((PRIMAL, DUAL, SLACKNESS), residuals, strict=True):
        found.note(condition, values.max(), form.row_name(int(values.argmax())))
    own, gains = form.A[:, size:], program.gains[size:]
    reach = np.maximum(checker.scales.sizes[size:], np.abs(point[size:]))
    terms = np.abs(z) @ abs(own) + np.abs(gains) + scale / reach
    imbalance = (np.abs(gains - z @ own) / terms).max(initial=0)
    found.note(STATIONARITY, imbalance, "a variable of the extra constraints")


def _check_mean(found: Collector, answer: ReducedAnswer) -> None:
    """Are the interim allocation and the cost really those of the lottery?"""
    groups, chances = answer.program.groups, answer.chances
    found.note(PRIMAL, max(abs(chances.sum() - 1), -chances.min()), "the lottery's probabilities")
    mean = chances @ np.array([point_of(groups, rule, groups.values) for rule in answer.rules])
    x, p, cost = groups.split(np.abs(mean - answer.point[: len(mean)]) / groups.units)
    p *= groups.spread(answer.terms[groups.first] != ALL_PAY)  # the others average to the formula
    found.note(PRIMAL, max(x.max(), cost, p.max()), "the lottery's mean")


def _check_budgets(found: Collector, answer: ReducedAnswer, bids: Floats, awards: Awards) -> None:
    """Record by how much any payment at these bids exceeds its bidder's budget.

    The program's rows bound only interim payments, but a budget must hold for each payment made.
    """
    groups, due = answer.program.groups, payments_due(answer, bids, awards)
    money = groups.split(groups.units)[1][groups.starts[groups.of_bidder]]
    excess = (due - answer.program.budgets) / (np.abs(due) + SCALE_FLOOR * money)
    indices = value_indices(groups.rule.bidders, bids)
    found.note_array(PRIMAL, excess, lambda i: f"the budget of {found.names[i]!r}", indices)


def _check_misreports(found: Collector, answer: ReducedAnswer) -> None:
    """Record the largest expected gain from a lie or from staying away, and any banned subsidy.

    All pairs of values are tried, or only neighbours if the pairs are too many.
    """
    program, groups = answer.program, answer.program.groups
    (x, p, _), units = groups.split(answer.point), groups.split(groups.units)[0]
    all_pairs = sum(len(prior) ** 2 for prior in groups.priors) <= limits.INTERIM_MISREPORTS
    least = least_rates(groups.priors)
    for group, (prior, span) in enumerate(zip(groups.priors, groups.spans, strict=True)):
        v, won, paid, name = prior.values, x[span], p[span], found.names[groups.first[group]]
        scales = value_scales(v) * max(won.max(), SCALE_FLOOR * units[span.start])
        scales, utility = np.maximum(scales, np.abs(paid)), v * won - paid
        gain, own = (-utility / scales).max(), np.arange(len(v))
        lies = [np.maximum(own - 1, 0), np.minimum(own + 1, len(v) - 1)]
        if all_pairs:
            lies = np.array_split(own[:, None], -(-(len(v) ** 2) // _BLOCK))
        for lie in lies:
            gains = (v * won[lie] - paid[lie] - utility) / np.maximum(scales, scales[lie])
            gain = max(gain, gains.max())
        found.note(TRUTHFULNESS, gain, f"a lie by {name!r}, in expectation")
        if not program.subsidies:
            found.note(
                PRIMAL, ((least[group] * won - paid) / scales).max(), f"a subsidy to {name!r}"
            )
