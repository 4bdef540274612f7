"""All-or-nothing awards written as a == size × a boolean, against the same market in 0 and 1."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kkt_auction as ka
from kkt_auction.solvers.integer.branch_and_bound import BranchAndBound

N = 7


@pytest.mark.parametrize(("seed", "unit"), [(0, 1), (1, 0.37), (2, 1e5), (3, 1e-3)])
@pytest.mark.parametrize("seller", [False, True])
def test_lots_are_awarded_and_priced_as_whole_projects(seed, unit, seller, monkeypatch):
    random = np.random.default_rng(seed)
    sizes = unit * random.integers(2, 6, N)  # with whole bids, many sets of winners tie
    grid, bids = np.arange(1.0, 7), random.integers(1, 7, (2, N)).astype(float)
    bids[1] += random.uniform(0, 1, N) - seller

    def room(total):
        return total >= 9.5 * unit if seller else total <= 11.5 * unit

    def in_lots(a):
        return [a == cp.multiply(sizes, cp.Variable(N, boolean=True)), room(cp.sum(a))]

    projects = ka.Domain(N, lambda a: [a <= 1, room(sizes @ a)]).indivisible()
    scores = [ka.Scores(size * grid, size * grid, seller=seller) for size in sizes]
    known = ka.Rules(projects, scores).run(sizes * bids)
    rules = ka.Rules(ka.Domain(N, in_lots), [ka.Scores(grid, grid, seller=seller)] * N)
    switched, answers = BranchAndBound._switched, []
    monkeypatch.setattr(
        BranchAndBound, "_switched", lambda *q: answers.append(switched(*q)) or answers[-1]
    )
    outcome = rules.run(bids)
    assert_allclose(outcome.allocation, sizes * known.allocation, 1e-9, 1e-9 * unit)
    assert_allclose(outcome.payments, known.payments, 1e-9, 1e-9 * unit)
    assert all(answer is not None for answer in answers)
    assert seed or rules.verify(bids[0]).ok
