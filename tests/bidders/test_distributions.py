"""Priors from scipy distributions of every kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import kkt_auction as ka

from_distribution = ka.Prior.from_distribution
NORMAL, UNIFORM = stats.Normal(mu=50, sigma=11), stats.Uniform(a=0, b=1)


def at_least(prior):
    return np.cumsum(prior.probabilities[::-1])[::-1]


@pytest.mark.parametrize("loc", [0, 9.99, 0.1, 1e6 / 3])
@pytest.mark.parametrize(("n", "p"), [(10, 0.5), (49, 0.01)])
def test_a_shifted_binomial_is_kept_exactly(n, p, loc):
    for frozen in stats.binom(n, p, loc), stats.binom(p=p, n=n, loc=loc):
        prior = from_distribution(frozen, 50)
        assert_array_equal(prior.values, np.arange(n + 1) + loc)
        assert_allclose(prior.probabilities, stats.binom.pmf(np.arange(n + 1), n, p), rtol=1e-12)
        assert prior.values @ prior.probabilities == pytest.approx(loc + n * p, rel=1e-12)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy 1.16")
def test_discrete_variables_of_the_newer_interface():
    prior = from_distribution(stats.Binomial(n=20, p=0.1), 21)
    assert_allclose(prior.probabilities, stats.binom.pmf(np.arange(21), 20, 0.1), rtol=1e-12)
    prior = from_distribution(stats.make_distribution(stats.poisson)(mu=40), 9)
    assert_allclose(at_least(prior), stats.poisson.sf(prior.values - 1, 40))


@pytest.mark.parametrize("rare", [3e-4, 1e-30])
@pytest.mark.parametrize("values", [[1, 500, 1000], [0.1, 0.25, 7.7]])
def test_a_rare_atom_is_kept(values, rare):
    masses = [0.5002, rare, 0.4998 - rare]
    listed = stats.rv_discrete(values=([-1, *values], [0, *masses]))
    for frozen, loc in (listed, 0), (listed(), 0), (listed(loc=0.7), 0.7):
        prior = from_distribution(frozen, 3)
        assert_array_equal(prior.values, np.add(values, loc))
        assert_allclose(prior.probabilities, masses, rtol=1e-12)


def test_ones_own_pmf():
    class Sparse(stats.rv_discrete):
        def _pmf(self, k):
            return np.select([k == 1, k == 500, k == 9000], [0.5, 0.5 - 1e-12, 1e-12])

    class Poisson(stats.rv_discrete):
        def _pmf(self, k, mu):
            return np.exp(-mu) * mu**k / special.factorial(k)

    assert from_distribution(Sparse(), 50).values.tolist() == [1, 500, 9000]
    prior = from_distribution(Poisson()(3), 5)
    assert_allclose(at_least(prior), stats.poisson.sf(prior.values - 1, 3))
    with pytest.raises(ka.InputError, match=r"sum to 0\.9"):
        from_distribution(Poisson(b=6)(3), 5)


@pytest.mark.parametrize("points", [1, 2, 30])
@pytest.mark.parametrize(
    ("family", "shapes"),
    [("binom", (500, 0.3)), ("poisson", (40,)), ("geom", (1e-8,)), ("randint", (1, 10**9))],
)
def test_a_larger_support_is_rounded_down(family, shapes, points):
    family = getattr(stats, family)
    prior = from_distribution(family(*shapes, loc=9.99), points)
    integers = np.round(prior.values - 9.99)
    assert points / 2 <= len(prior) <= points
    assert_allclose(prior.values, integers + 9.99, rtol=1e-15)
    assert_allclose(at_least(prior), family.sf(integers - 1, *shapes), atol=1e-12)


def test_a_heavy_tail_without_a_formula():
    prior = from_distribution(stats.zipf(1.5), 20)
    assert_allclose(at_least(prior), special.zeta(1.5, prior.values) / special.zeta(1.5))
    with pytest.warns(ka.AuctionWarning, match="6% of draws"):
        from_distribution(stats.zipf(1.2), 20)


def test_atoms_near_underflow_can_be_ironed():
    prior = from_distribution(stats.binom(2000, 0.5), 3000)
    assert prior.iron().values[-1] == prior.values[-1]


@pytest.mark.parametrize(
    ("variable", "twin"),
    [
        (stats.truncate(NORMAL, lb=0), stats.truncnorm(-50 / 11, np.inf, 50, 11)),
        (2 * stats.truncate(NORMAL, lb=0) + 1, stats.truncnorm(-50 / 11, np.inf, 101, 22)),
        (5 - 3 * UNIFORM, stats.uniform(2, 3)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.abs(stats.Normal()), stats.halfnorm()),
        (stats.Normal() ** 2, stats.chi2(1)),
        (1 / UNIFORM, stats.pareto(1)),
        (stats.order_statistic(UNIFORM, r=2, n=4), stats.beta(2, 3)),
        (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
        (
            stats.Mixture([UNIFORM, UNIFORM + 2], weights=[0.3, 0.7]),
            stats.rv_histogram(([3, 0, 7], [0, 1, 2, 3])),
        ),
    ],
)
def test_transformed_variables(variable, twin):
    prior = from_distribution(variable, 12)
    assert len(prior) == 12
    assert_allclose(at_least(prior), twin.sf(prior.values), atol=1e-9)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.truncnorm(-50 / 11, np.inf, 50, 11),
        stats.truncnorm(-50 / 11, -49.99 / 11, 50, 11),
        11 * stats.truncate(stats.Normal(), lb=-50 / 11) + 50,
        stats.randint(3, 9, loc=-(0.1 + 0.2) * 10),
    ],
)
def test_a_lower_end_that_misses_zero_by_rounding(frozen):
    assert frozen.support()[0] < 0
    assert from_distribution(frozen, 10).values[0] == 0


@pytest.mark.parametrize(
    "frozen",
    [
        stats.uniform(-1e-9, 100),
        stats.uniform(-1e-20, 1e-19),
        stats.pareto(0.1, loc=-1.001),
        stats.binom(100, 0.9, loc=-1),
        stats.skellam(50, 1),
        stats.rv_discrete(values=([-1, 5], [1e-9, 1 - 1e-9])),
        stats.truncate(NORMAL, lb=-1e-6),
    ],
)
def test_negative_values_are_kept(frozen):
    prior = from_distribution(frozen, 10)
    assert prior.values[0] < 0
    assert_allclose(
        at_least(prior)[1:], 1 - frozen.cdf(np.nextafter(prior.values[1:], -np.inf)), atol=1e-6
    )


@pytest.mark.parametrize(
    "frozen",
    [
        stats.uniform(2, 3),
        stats.lognorm(1),
        stats.poisson(30),
        stats.binom(4, 0.5),
        stats.geom(1e-9),
        stats.rv_discrete(values=([1, 5, 6, 9, 20, 21, 40, 41, 50], [1 / 9] * 9))(),
    ],
)
def test_costs_are_rounded_up(frozen):
    prior = ka.Costs.from_distribution(frozen, 6)
    costs, f = -prior.values[::-1], prior.probabilities[::-1]
    assert 1 < len(costs) <= 6
    assert np.cumsum(f) == pytest.approx(frozen.cdf(costs), abs=1.1e-6)
    assert frozen.sf(costs[-1]) > 0 or costs[-1] == frozen.support()[1]


def test_sampled_costs_are_rounded_up():
    prior = ka.Costs.from_samples([1, 2, 3, 4, 5, 6], 2)
    assert repr(prior) == "Costs([3.0, 6.0], [0.5, 0.5])"
    assert prior.values.tolist() == [-6, -3]
