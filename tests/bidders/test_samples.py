"""Cautious priors, histograms, and what is said of revenue from samples."""

import numpy as np
import pytest
from scipy import stats

import kkt_auction as ka
from kkt_auction import domains


def item(prior, n=3):
    return ka.Problem([prior] * n, domains.single_item(n)).solve()


def really_earned(auction, truth):
    """From the payment table, with each draw from the true distribution rounded down."""
    values = auction.problem.priors[0].values
    assert values[0] == 0
    f = -np.diff(truth.sf(values), append=0)
    return auction.payments.sum(axis=-1) @ f @ f @ f


def test_a_cautious_prior_earns_what_it_states_and_beats_second_price():
    truth = stats.lognorm(1)
    samples = [truth.rvs(size=40, random_state=seed) for seed in range(200)]
    auctions = [item(ka.Prior.from_samples(drawn, confidence=0.95)) for drawn in samples]
    earned = np.array([really_earned(auction, truth) for auction in auctions])
    assert np.mean(earned >= [auction.revenue for auction in auctions]) >= 0.95
    second_price = truth.expect(lambda v: 6 * v * truth.cdf(v) * truth.sf(v))
    assert earned.mean() >= second_price


@pytest.mark.parametrize(
    ("truth", "points"), [(stats.expon(), 5), (stats.poisson(3), None), (stats.poisson(9), 4)]
)
def test_the_bounds_hold_together(truth, points):
    held = []
    for seed in range(200):
        prior = ka.Prior.from_samples(truth.rvs(size=30, random_state=seed), points, confidence=0.8)
        at_least = prior.probabilities[::-1].cumsum()[::-1]
        held.append((at_least <= truth.sf(prior.values - 1e-9) + 1e-8).all())
    assert 0.8 <= np.mean(held) < 1


def test_a_histogram_is_its_samples():
    for options in ({}, {"points": 2}, {"confidence": 0.9}):
        counted = ka.Prior.from_counts([5, 1, 3, 7], [2, 3, 1, 0], **options)
        assert repr(counted) == repr(ka.Prior.from_samples([1, 1, 1, 3, 5, 5], **options))


def test_the_summary_says_what_revenue_rests_on():
    bids = np.random.default_rng(0).uniform(1, 2, 1000)
    assert "in-sample" in str(item(ka.Prior.from_samples(bids)))
    assert "rests on" not in str(item(ka.Prior.from_samples(bids)))
    outlier = np.append(bids, 1e7)
    assert "rests on only 1 of the 1,001 samples" in str(item(ka.Prior.from_samples(outlier)))
    huge = ka.Problem([ka.Prior.from_samples(outlier)] * 40, domains.knapsack(np.arange(1, 41), 99))
    assert "rests on only 1 of" in str(huge.solve())
    cautious = str(item(ka.Prior.from_samples(bids, confidence=0.95)))
    assert "95% confidence" in cautious and "in-sample" not in cautious
    assert "sample" not in str(item(ka.Prior([1, 2], [0.5, 0.5])))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ka.Prior.from_samples([1, 2], confidence=95), "such as 0.95"),
        (lambda: ka.Costs.from_samples([1, 2], confidence=0.95), "no cautious prior for a seller"),
        (lambda: ka.Prior.from_counts([1, 2], [0.5, 0.5]), "whole numbers"),
        (lambda: ka.Prior.from_counts([1, 2], [1]), "2 values but 1 counts"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ka.InputError, match=message):
        make()
