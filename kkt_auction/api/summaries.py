"""The facts, columns and notes that the printed summaries of several results share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.api.setting import Setting
from kkt_auction.bidders.priors import sample_counts, sells
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.expectations import Expectations
from kkt_auction.solvers.base import Maximiser
from kkt_auction.studies.caveats import decisive_samples
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, counted
from kkt_auction.support.errors import advice
from kkt_auction.support.money import fact
from kkt_auction.support.rendering import Summary

if TYPE_CHECKING:
    from kkt_auction.integrality import Integrality

TOTALS = ("objective", "revenue", "cost", "profit", "welfare")


@dataclass
class TimeLimit:
    """The time that is left for printing, and the figures that were left out for lack of it.

    It is counted down by estimates and not by a clock, so the same input always prints the same.
    """

    left: float = field(default_factory=lambda: limits.PRINT_SECONDS)
    omitted: list[str] = field(default_factory=list)

    def covers(self, seconds: float, what: str) -> bool:
        if seconds > self.left:
            self.omitted.append(what)
            return False
        self.left -= seconds
        return True

    @property
    def notes(self) -> list[str]:
        return [f"Left out, as too slow to print: {', '.join(self.omitted)}."] * bool(self.omitted)


def solve_seconds(maximiser: Maximiser) -> float:
    """About how long one solve takes. For branch and bound on many integers it is infinite."""
    hard = maximiser.searches and maximiser.form.integer.sum() > limits.PRINT_WHOLE_VARIABLES
    return np.inf if hard else maximiser.effort.seconds


def total_names(problem: Setting) -> tuple[str, ...]:
    """The names of the totals to show. Cost and profit are left out if the domain has no cost."""
    return TOTALS if region_of(problem.domain).cost else ("objective", "revenue", "welfare")


def total_facts(problem: Setting, totals: Expectations) -> list[tuple[str, object]]:
    """The label and the amount of each total that is shown, starting with the objective."""
    return [fact(name, getattr(totals, name)) for name in total_names(problem)]


def objective_facts(problem: Setting, totals: Expectations, own: bool) -> list[tuple[str, object]]:
    """α and the totals. The user's `own` objective takes the place of α and the usual one."""
    if own:
        return [("your objective", totals.objective), *total_facts(problem, totals)[1:]]
    return [("α", problem.alpha), *total_facts(problem, totals)]


def sample_notes(problem: Setting, interim_payments: Sequence[Floats] | None) -> list[str]:
    """Notes on how far to trust the revenue, if any prior was made from samples."""
    found = {prior: evidence for prior in problem.priors if (evidence := sample_counts(prior))}
    plain = {prior: evidence for prior, evidence in found.items() if evidence.confidence is None}
    if not found:
        return []
    if not plain:
        confidence = min(evidence.confidence or 0 for evidence in found.values())
        return [
            f"The samples were read cautiously, at {100 * confidence:.4g}% confidence. If they are "
            "independent draws of what new bidders value, then on one item or k units the "
            "revenue is really earned with that probability for each prior."
        ]
    fix = advice(
        python="Use confidence=0.95 for a cautious prior, and ka.backtest for held-out revenue.",
        command_line="Set confidence = 0.95 for a cautious prior, and see `kkt-auction backtest`.",
    )
    if all(map(sells, plain)):
        return ["The figures are in-sample: they hold if future costs are drawn from the samples."]
    notes = [f"Revenue is in-sample, and new bidders will probably pay less. {fix}"]
    if few := decisive_samples(problem.priors, problem.alpha, interim_payments):
        notes.append(
            f"Do not rely on it: most of it rests on only {few[0]:,} of the "
            f"{counted(few[1], 'sample')}."
        )
    return notes


def mean_columns(
    problem: Setting, totals: Expectations, shown: list[int]
) -> dict[str, Sequence[object]]:
    """The name, expected allocation and payment of these bidders, who all buy or all sell."""
    priors, won, paid = problem.priors, totals.interim_allocation, totals.interim_payments
    selling = sells(priors[shown[0]])
    label, sign = ("is paid on average", -1) if selling else ("expected payment", 1)
    return {
        "seller" if selling else "bidder": [problem.names[i] for i in shown],
        "expected allocation": [priors[i].probabilities @ won[i] for i in shown],
        label: [sign * priors[i].probabilities @ paid[i] for i in shown],
    }


def integrality_summary(verdicts: Integrality) -> Summary:
    labels = {
        "totally unimodular": verdicts.tu,
        "totally dual integral": verdicts.tdi,
        "integral": verdicts.integral,
    }
    return Summary(
        "Integrality", [(label, str(v)) for label, v in labels.items()], notes=[verdicts.system]
    )
