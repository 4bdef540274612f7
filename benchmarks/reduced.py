"""Budgets by the reduced form: against GM1 under BIC, and at sizes that GM1 cannot reach."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import kkt_auction as ka
from benchmarks.harness import random_priors, timed
from kkt_auction import domains


def with_budgets(priors: list[ka.Prior]) -> tuple[ka.Problem, np.ndarray]:
    """One item. Each budget is half of the most that its bidder would pay without any."""
    problem = ka.Problem(priors, domains.single_item(len(priors)))
    fair = problem.replace(ties="fair").solve()
    return problem, np.array([paid[-1] / 2 for paid in fair.interim_payments])


def reduced(problem: ka.Problem, budgets: np.ndarray, gap: float | None) -> ka.ReducedSolution:
    return problem.reduced_form().solve(budgets=budgets, gap=gap)


def gm1(problem: ka.Problem, budgets: np.ndarray) -> ka.Solution:
    return problem.gm1("bic").solve(budgets=budgets)


def run(data: object) -> Iterator[str]:
    problem, budgets = with_budgets(random_priors(3, 25))
    own, found = timed(partial(reduced, problem, budgets, None), repeats=9)
    peer, expected = timed(partial(gm1, problem, budgets))
    assert abs(found.objective - expected.objective) < 1e-7 * expected.objective
    yield (
        f"3 bidders × 25 values: {own:.3f} s in {found.rounds} rounds; GM1 on {expected.solver} "
        f"{peer:.1f} s; {peer / own:,.0f}× faster"
    )
    cases = {f"{n} different bidders": random_priors(n, 50) for n in (10, 50, 200)}
    cases["10,000 identical bidders"] = random_priors(1, 50) * 10_000
    for name, priors in cases.items():
        seconds, found = timed(partial(reduced, *with_budgets(priors), 1e-7))
        assert found.verify().ok
        yield (
            f"{name} × 50 values: {seconds:.2f} s, {found.rounds:,} rounds, relative gap "
            f"{found.gap / found.objective:.1e}, {np.count_nonzero(found.extra['budgets']):,} "
            f"budgets bind, {len(found.probabilities)} rules"
        )
