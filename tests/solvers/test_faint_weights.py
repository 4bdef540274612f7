"""Ties and rare huge values, where a solver's own inexactness must not decide the answer."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from corpus.judge import draw, solve
from numpy.testing import assert_allclose

import kkt_auction as ka
from kkt_auction.domains.domain import region_of
from kkt_auction.solvers.libraries.highs import LinearProgram


def with_rare(high):
    return ka.Prior([1, 2, 3, high], [0.4, 0.3, 0.3 - 0.1 / high, 0.1 / high])


@pytest.mark.parametrize("high", [1e6, 1e7, 1e9])
def test_a_hopeless_bidder_gets_nothing_beside_a_giant_even_if_it_hardly_costs(high):
    domain = ka.Domain(3, lambda a: [cp.sum(cp.power(a, 3)) <= 1])
    auction = ka.Problem([with_rare(high)] * 3, domain).solve()
    bids = [[value, other, high] for other in (1, 3) for value in (1, 2, 3)]
    outcome = auction.run(bids)
    roots = np.sqrt(outcome.weights.clip(0))
    assert_allclose(
        outcome.allocation, roots / np.linalg.norm(roots, 3, axis=1)[:, None], atol=1e-7
    )
    assert (outcome.payments >= 0).all()
    assert auction.verify(bids).ok


def test_ties_survive_inexact_duals(monkeypatch):
    trial = draw("loop_flows", 273)
    maximiser, weights = (
        region_of(solve(trial).problem.domain).maximiser,
        trial.at_levels(trial.ironed),
    )
    expected, exact = maximiser.allocate(weights), LinearProgram.solution
    random = np.random.default_rng(0)

    def drifting(program):
        x, duals = exact(program)
        return x, duals * (1 + 1e-10 * random.normal(size=len(duals)))

    monkeypatch.setattr(LinearProgram, "solution", drifting)
    for _ in range(5):
        assert_allclose(maximiser.solve(weights)[0][:, : maximiser.n], expected, atol=1e-4)


def test_variables_of_another_allocation_are_refused():
    def constraints(a):
        return [a <= (power := cp.Variable(2, name="power")), cp.sum(power) <= 1]

    prior = ka.Prior([1, 2], [0.5, 0.5])
    outcome = ka.Problem([prior] * 2, ka.Domain(2, constraints)).solve().run([2, 2])
    assert_allclose(outcome.variables["power"], [1, 0])
    with pytest.raises(ka.SolverError, match="'power'"):
        _ = replace(outcome, allocation=np.array([0.0, 1.0])).variables


def test_faint_weights_decide_a_sale_that_is_forced():
    domain = ka.Domain(3, lambda a: [cp.norm(a) <= 0.8, cp.sum(a) == 1])
    weights = np.array([[-0.4, -5.5e-17, -5.5e-17], [-1e12, -1, -2]])
    far = 0.5 + 0.07**0.5
    assert_allclose(
        region_of(domain).maximiser.allocate(weights), [[0, 0.5, 0.5], [0, far, 1 - far]], 1e-6
    )
