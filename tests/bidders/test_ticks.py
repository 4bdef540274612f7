"""Priors with a value at every multiple of a tick."""

import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, stats

import kkt_auction as ka
from kkt_auction.support import limits

LAWS = {
    "uniform": stats.uniform(0.1, 0.2),
    "lognormal": stats.lognorm(0.25, scale=10),
    "normal": stats.norm(1, 2),
    "beta": stats.beta(2, 5, loc=3, scale=4),
    "narrow": stats.uniform(5.001, 0.002),
}


@pytest.mark.parametrize("kind", [ka.Prior, ka.Costs])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("tick", ["0.01", "0.07", "0.25", "5"])
def test_values_are_all_the_multiples_as_typed(kind, law, tick):
    values = kind.from_distribution(LAWS[law], tick=float(tick)).values
    first = round(values[0] / float(tick))
    assert values.tolist() == [float(Decimal(tick) * (first + k)) for k in range(len(values))]


@pytest.mark.parametrize("tick", [0.01, np.float32(0.01), Decimal("0.01"), Fraction(1, 100)])
def test_buyers_round_down_and_sellers_up(tick):
    law = stats.uniform(0.1, 0.2)  # its upper end is 0.30000000000000004
    buyer, seller = (kind.from_distribution(law, tick=tick) for kind in (ka.Prior, ka.Costs))
    assert buyer.values.tolist() == [k / 100 for k in range(10, 30)]
    assert seller.values.tolist() == [-k / 100 for k in range(30, 10, -1)]
    assert np.append(buyer.probabilities, seller.probabilities) == pytest.approx(0.05)


@pytest.mark.parametrize("kind", [ka.Prior, ka.Costs])
@pytest.mark.parametrize("law", ["lognormal", "normal", "beta"])
def test_probabilities_keep_their_digits_in_both_tails(kind, law):
    law = LAWS[law]
    prior, sign = kind.from_distribution(law, tick=0.01), -1 if kind is ka.Costs else 1
    for k in (1, 2, len(prior) // 2, -3, -2):
        ends = sorted(sign * prior.values[[k, k + 1]])
        mass = integrate.quad(law.pdf, *ends, epsabs=0, epsrel=1e-12)[0]
        assert prior.probabilities[k] == pytest.approx(mass, rel=1e-9, abs=0)


def test_unbounded_tails_are_cut_at_one_in_a_million():
    assert ka.Prior.from_distribution(stats.norm(), tick=0.01).values[[0, -1]].tolist() == [
        -4.76,
        4.75,
    ]
    assert ka.Costs.from_distribution(stats.expon(), tick=0.01).values[[0, -1]].tolist() == [
        -13.82,
        -0.01,
    ]


@pytest.mark.parametrize("kind", [ka.Prior, ka.Costs])
@pytest.mark.parametrize("tick", ["0.1", "1", "3"])
@pytest.mark.parametrize(
    ("law", "loc"),
    [
        (stats.binom, "0"),
        (stats.binom, "0.7"),
        (stats.binom, "-4"),
        (stats.betabinom, "0.3"),
        (stats.rv_discrete(values=([0, 2, 9], [0.5, 0.2, 0.3])), "0.1"),
    ],
)
def test_atoms_are_rounded_exactly(kind, tick, law, loc):
    shapes = {stats.binom: (9, 0.4), stats.betabinom: (9, 2, 3)}.get(law, ())
    sign, step, expected = -1 if kind is ka.Costs else 1, Fraction(tick), {}
    for k in range(10):
        value = float(sign * (k + Fraction(loc)) // step * step)
        expected[value] = expected.get(value, 0) + law.pmf(k, *shapes)
    prior = kind.from_distribution(law(*shapes, loc=float(loc)), tick=float(tick))
    assert np.diff(prior.values) == pytest.approx(float(tick))
    assert prior.probabilities == pytest.approx(
        [expected.get(v, 0) for v in prior.values], abs=1e-8
    )


def test_a_bid_in_whole_cents_wins_by_a_cent_and_pays_in_cents():
    prior = ka.Prior.from_distribution(stats.uniform(0, 10), tick=0.01)
    auction = ka.Problem([prior] * 2, ka.domains.single_item(2), alpha=0).solve()
    cents = np.arange(1, 999)
    outcome = auction.run(np.column_stack([cents / 100, (cents + 1) / 100]))
    assert (outcome.allocation == [0, 1]).all()
    assert outcome.payments[:, 1].tolist() == ((cents + 1) / 100).tolist()


@pytest.mark.parametrize("alpha", [0, 1])
def test_the_lower_ask_wins(alpha):
    seller = ka.Costs.from_distribution(stats.lognorm(0.25, scale=100), tick=0.01)
    auction = ka.Problem([seller] * 2, ka.domains.tender(2), alpha=alpha).solve()
    outcome = auction.run([[140, 95], [95.01, 95], [20.01, 20]])
    assert (outcome.allocation == [0, 1]).all()
    assert outcome.payments[:, 1] == pytest.approx([-139.99, -95, -20])


def test_a_thin_tail_does_not_swamp_the_other_virtual_values():
    prior = ka.Prior.from_distribution(stats.lognorm(0.25, scale=10), tick=0.1)
    ironed, chances = prior.iron().values, prior.probabilities
    expected = chances @ np.maximum(ironed[:, None] + ironed, 0) @ chances
    auction = ka.Problem([prior] * 2, ka.domains.public_project(2)).solve()
    assert auction.revenue == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_samples_on_a_multiple_stay_there(dtype):
    samples = (np.arange(-300, 300) / 100).astype(dtype)
    for kind, first in ((ka.Prior, -300), (ka.Costs, -299)):
        prior = kind.from_samples(samples, tick=0.01)
        assert prior.values.tolist() == [k / 100 for k in range(first, first + 600)]
        assert prior.probabilities == pytest.approx(1 / 600)


def test_multiples_without_a_sample_order_bids_and_leave_the_revenue():
    samples = np.random.default_rng(0).lognormal(3, 0.5, 30)
    ticked = ka.Prior.from_samples(samples, tick=0.01)
    plain = ka.Prior.from_samples(np.floor(samples * 100) / 100)
    assert np.diff(ticked.values) == pytest.approx(0.01)
    item = ka.domains.single_item(2)
    revenues = [ka.Problem([prior] * 2, item).solve().revenue for prior in (ticked, plain)]
    assert revenues[0] == pytest.approx(revenues[1], rel=1e-7)
    bids = np.column_stack([ticked.values[:-1], ticked.values[1:]])
    assert (ka.Problem([ticked] * 2, item, alpha=0).solve().run(bids).allocation == [0, 1]).all()


def test_a_cautious_prior_stays_below_its_bounds():
    values, counts = [2, 5, 6, 9], [10, 20, 5, 8]
    plain = ka.Prior.from_counts(values, counts, confidence=0.9)
    ticked = ka.Prior.from_counts(values, counts, confidence=0.9, tick=0.5)
    assert ticked.values.tolist() == [k / 2 for k in range(19)]
    for value in ticked.values:
        bound, found = (p.probabilities[p.values >= value].sum() for p in (plain, ticked))
        assert bound - 1e-8 <= found <= bound + 1e-15


def test_a_joint_prior_keeps_the_multiples_that_occur():
    joint = ka.JointPrior.from_samples([[0.07, 1.239], [0.079, 1.23], [0.5, 2]], tick=0.01)
    assert [values.tolist() for values in joint.values] == [[0.07, 0.5], [1.23, 2]]
    assert joint.probabilities == pytest.approx(np.diag([2 / 3, 1 / 3]))


@pytest.mark.parametrize(
    "make",
    [
        lambda tick: ka.Prior.from_distribution(stats.pareto(1.1), tick=tick),
        lambda tick: ka.Costs.from_distribution(stats.lognorm(1, scale=1e6), tick=tick),
        lambda tick: ka.Prior.from_samples([1e6, 1e6 + 1], tick=tick, confidence=0.9),
        lambda tick: ka.Costs.from_counts([-5, 1e9], [1, 1], tick=tick),
    ],
)
@pytest.mark.parametrize("tick", [0.01, 1e-300])
def test_too_fine_a_tick_is_refused_with_one_that_fits(make, tick, monkeypatch):
    monkeypatch.setattr(limits, "PRIOR_POINTS", 1000)
    with pytest.raises(ka.TooLargeError, match="the limit is 1,000") as error:
        make(tick)
    assert 300 < len(make(float(re.search(r"Use a tick of (\S+)", str(error.value))[1]))) <= 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give points"),
        ({"points": 5, "tick": 1}, "one of the two"),
        ({"tick": 0}, "positive"),
        ({"tick": -1}, "positive"),
        ({"tick": np.nan}, "tick"),
        ({"tick": "cent"}, "tick"),
        ({"tick": 0.001}, "cannot tell apart"),
    ],
)
def test_bad_options_are_refused(options, message):
    for kind in (ka.Prior, ka.Costs):
        with pytest.raises(ka.InputError, match=message):
            kind.from_distribution(stats.uniform(1e13, 10), **options)


def loaded(folder, *sections):
    (folder / "past.csv").write_text("bid\n1.234\n1.27\n")
    text = 'domain.kind = "digital_good"\n' + "".join(f"[[bidders]]\n{s}\n" for s in sections)
    (folder / "sale.toml").write_text(text)
    return ka.load_problem(folder / "sale.toml")


def test_problem_files_take_a_tick(tmp_path):
    problem = loaded(
        tmp_path,
        'distribution = { name = "uniform", loc = 1, scale = 1, tick = "1/4" }',
        'seller = true\ntick = 0.5\ndistribution = { name = "uniform" }',
        'samples = { file = "past.csv", tick = 0.02 }',
        "costs = [0.11, 0.3]\ncounts = [1, 3]\ntick = 0.1",
    )
    expected = [[1, 1.25, 1.5, 1.75], [-1, -0.5], [1.22, 1.24, 1.26], [-0.3, -0.2]]
    assert [prior.values.tolist() for prior in problem.priors] == expected


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('distribution = { name = "uniform" }', r"bidders\[0\]: Give points"),
        ('samples = { file = "past.csv", tick = 1, points = 2 }', "one of the two"),
        ('tick = 1\nsamples = { file = "past.csv", tick = 2 }', "twice"),
        ("values = [1]\nprobabilities = [1]\ntick = 1", "tick is for"),
        ('distribution = { name = "uniform", tick = 1e-9 }', "Use a tick of 2e-07"),
        ('distribution = { name = "uniform", tick = 1.25e-7 }', "24,000,000 values"),
    ],
)
def test_problem_files_refuse_a_bad_tick(tmp_path, section, message):
    with pytest.raises(ka.AuctionError, match=message):
        loaded(tmp_path, *[section] * 3)
