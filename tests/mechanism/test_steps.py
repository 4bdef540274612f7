"""Every quick way to payments and misreports, against a solve at each level."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from oracles import lexicographic_best, random_priors, random_rows, randoms, vertices

import kkt_auction as ka
from kkt_auction.domains.domain import region_of
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.solvers.linear import parametric, parametric_kernel
from kkt_auction.solvers.shares import penalised
from kkt_auction.support import limits


def by_each_level(auction, bids, allocate=None):
    """The payment formula, with nothing skipped."""
    maximiser, priors = region_of(auction.problem.domain).maximiser, auction.problem.priors
    allocate = allocate or (lambda rows: maximiser.allocate(penalised(maximiser, rows)))
    weights, payments = auction.run(bids).weights, np.zeros(len(bids))
    for i, prior in enumerate(priors):
        values = prior.values[prior.values <= bids[i]]
        rows = np.tile(weights, (len(values), 1))
        rows[:, i] = auction.ironed_values[i][: len(values)]
        payments[i] = values @ np.diff(allocate(rows)[:, i], prepend=0) if len(values) else 0
    return payments


def check(auction, bids, patch, allocate=None):
    assert_allclose(auction.run(bids).payments, by_each_level(auction, bids, allocate), atol=1e-8)
    patch.setattr(limits, "VERIFY_LEVELS_SECONDS", 0)
    assert auction.verify(bids).ok


@given(randoms)
def test_walks_follow_the_tie_rule_exactly(random):
    n = int(random.integers(2, 5))
    (G, b), priors = random_rows(random, n), random_priors(random, n, most=6)
    corners = vertices(G, b)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "SIMPLEX_COLUMNS", 0)
        auction = ka.Problem(priors, ka.Domain.linear(G, b), 0).solve()
        bids = np.array([random.choice(prior.values) for prior in priors])
        check(
            auction,
            bids,
            patch,
            lambda rows: np.array([lexicographic_best(corners, w) for w in rows]),
        )


def routed(random, n):
    """Degenerate, with variables of its own, and not downward closed."""
    G = random.integers(-1, 3, (6, n)) * (random.random((6, n)) < 0.4)
    S = random.integers(-1, 2, (6, 4))

    def constraints(a):
        flow = cp.Variable(4, bounds=[-2, 3])
        return [G[:2] @ a == S[:2] @ flow, G[2:] @ a + S[2:] @ flow <= 3, a <= 1]

    return ka.Domain(n, constraints)


@given(randoms)
@settings(max_examples=settings.default.max_examples // 2)
def test_walks_with_abstainers_and_negative_weights(random):
    n = int(random.integers(5, 14))
    priors = random_priors(random, n, most=6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "SIMPLEX_COLUMNS", 0)
        auction = ka.Problem(priors, routed(random, n), random.choice([0, 1])).solve()
        bids = np.array([random.choice([-1, *prior.values]) for prior in priors])
        check(auction, bids, patch)


def large(seed=0, n=130):
    random = np.random.default_rng(seed)
    needs = random.random((20, n)) * (random.random((20, n)) < 0.2)
    domain = ka.Domain.linear(np.vstack([needs, np.eye(n)]), [*needs.sum(axis=1) / 3, *[1] * n])
    priors = [
        ka.Prior(np.linspace(1, 3, 8) * size, [1 / 8] * 8) for size in random.uniform(1, 2, n)
    ]
    return ka.Problem(priors, domain).solve(), np.array([random.choice(p.values) for p in priors])


def test_payments_take_a_few_solves_however_many_win(monkeypatch):
    auction, bids = large()
    maximise, calls = LinearProgram.maximise, []
    monkeypatch.setattr(
        LinearProgram, "maximise", lambda *given: calls.append(1) or maximise(*given)
    )
    assert np.count_nonzero(auction.run(bids).allocation) > 30
    assert len(calls) <= 5


def test_threads_change_nothing(monkeypatch):
    auction, bids = large(n=400)
    results = set()
    for threads in "13":
        monkeypatch.setenv("KKT_AUCTION_THREADS", threads)
        results.add(auction.run(bids).payments.tobytes())
    assert len(results) == 1


def test_a_walk_that_goes_wrong_is_not_believed(monkeypatch):
    auction, bids = large()
    right, walk = auction.run(bids).payments, parametric_kernel.walk

    def careless(*given):
        given[6][0] *= 1.3  # its reduced costs
        return walk(*given)

    monkeypatch.setattr(parametric_kernel, "walk", careless)
    assert_allclose(auction.run(bids).payments, right, atol=1e-9)
    monkeypatch.setattr(
        parametric.ParametricSimplex, "_passes", lambda self, profiles, *_: profiles >= 0
    )
    assert not np.allclose(auction.run(bids).payments, right, atol=1e-9)


def test_the_certificate_notices_a_search_that_misplaces_steps(monkeypatch):
    auction, bids = large()
    honest, walk = auction.verify(bids), parametric.ParametricSimplex.__call__
    assert honest.ok and "solved on their own" in str(honest)
    monkeypatch.setattr(
        parametric.ParametricSimplex,
        "__call__",
        lambda *given: [shares / 2 for shares in walk(*given)],
    )
    assert not auction.verify(bids).ok


@given(randoms)
@settings(max_examples=settings.default.max_examples // 4)
def test_critical_weights_on_whole_bundles(random):
    n = 19
    wanted = [random.choice(9, 2, replace=False).tolist() for _ in range(n)]
    priors, domain = random_priors(random, n), ka.domains.bundles(wanted)
    listed = ka.Problem(priors, domain.indivisible()).solve()
    bids = np.array([random.choice([-1, *prior.values]) for prior in priors])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "LISTED_POINTS", 0)
        patch.setattr(limits, "VERIFY_LEVELS_SECONDS", 0)
        auction = ka.Problem(priors, domain.indivisible()).solve()
        assert auction.verify(bids).ok
    assert [region_of(a.problem.domain).maximiser.method[0] for a in (listed, auction)] == [
        "e",
        "h",
    ]
    for name in ("allocation", "payments"):
        assert_allclose(getattr(auction.run(bids), name), getattr(listed.run(bids), name))
