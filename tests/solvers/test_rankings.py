"""A ranking domain is the same auction, whether it is the catalogue's or is written as rows."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import P, Q, U

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.report.opening import auction_instructions
from kkt_auction.support import limits

T, top = cp.sum, cp.sum_largest
N = 12
#: The catalogue's domain; the same as rows; and for each of those rows, the entry that it restates
#: and what it was multiplied by.
TWINS = {
    "item": (domains.single_item(N), lambda a: {"s": 4 * T(a) <= 4}, {"s": ("supply", 4)}),
    "lot": (
        ka.Problem([U] * N, domains.single_item(N)).loosened({"supply": 4}).domain,
        lambda a: {"s": T(a) <= 5},
        {"s": ("supply", 1)},
    ),
    "units": (
        domains.k_unit(N, 3),
        lambda a: {"s": T(a) <= 3, "d": 2 * a <= 2, "idle": a[0] - a[1] <= 2},
        {"s": ("supply", 1), "d[3]": ("demand[3]", 2)},
    ),
    "fraction": (
        domains.k_unit(N, 2.5),
        lambda a: {"d": cp.max(a) <= 1, "s": T(a) <= 2.5},
        {"s": ("supply", 1)},
    ),
    "tender": (
        domains.tender(N, 4),
        lambda a: {"s": T(a) / 4 == 1, "d": a <= 1},
        {"s": ("need", 0.25), "d[0]": ("offer[0]", 1)},
    ),
    "copies": (domains.digital_good(N), lambda a: {"d": a <= 1}, {"d[5]": ("demand[5]", 1)}),
    "positions": (
        domains.position(N, [1, 0.6, 0.3]),
        lambda a: {"x": top(a, 1) <= 1, "y": 10 * top(a, 2) <= 16, "z": T(a) <= 1.9},
        {"x": ("slots[0]", 1), "y": ("slots[1]", 10), "z": ("slots[2]", 1)},
    ),
    "positions with bounds": (
        domains.position(N, [1, 0.6, 0.3]),
        lambda a: {"x": a <= 1, "y": top(a, 2) <= 1.6, "z": top(a, N) <= 1.9},
        {"y": ("slots[1]", 1), "z": ("slots[2]", 1)},
    ),
}


def said(auction):
    panel = auction_instructions(auction)
    return [panel.statement, *panel.sentences]


@pytest.mark.parametrize("ties", ["first", "fair"])
@pytest.mark.parametrize("name", TWINS)
def test_written_rows_give_the_catalogues_allocations_gains_and_sentences(name, ties, monkeypatch):
    monkeypatch.setattr(limits, "SAMPLED_PRICES_SECONDS", 0)
    catalogue, rows, entries = TWINS[name]
    priors = [ka.Prior(np.arange(1, 21) + i % 2, np.full(20, 0.05)) for i in range(N)]
    known, ours = (
        ka.Problem(priors, d, ties=ties).solve() for d in (catalogue, ka.Domain(N, rows))
    )
    bids = np.random.default_rng(0).integers(14, 21, (30, N))
    assert_allclose(ours.run(bids).allocation, known.run(bids).allocation, atol=1e-12)
    assert_allclose(ours.run(bids).payments, known.run(bids).payments, atol=1e-10)
    assert said(ours) == said(known)
    found, expected = (auction.expected_prices() for auction in (ours, known))
    assert found.gain_stderr is None or not found.gain_stderr.any()
    for entry, (own, factor) in entries.items():
        pair = (
            worth.to_frame().loc[row, ["gain", "loss"]]
            for worth, row in ((found, entry), (expected, own))
        )
        assert_allclose(factor * next(pair), next(pair), rtol=1e-9)


@pytest.mark.parametrize(
    "rows",
    [
        lambda a: [cp.max(a) <= 1, top(a, 2) <= 1.6, T(a) <= 1.9],
        lambda a: [a <= 1, top(a, 2) <= 1.6, T(a) <= 1.9],
        lambda a: [cp.max(a) <= 1, 2 * a <= 2, top(3 * a, 2) <= 4.8, T(a) <= 1.9, T(a) <= 1.9],
        lambda a: [cp.max(a) <= 2, top(a, 3) <= 5, T(a) <= 5.5, top(a, 2) <= 4.5],
        lambda a: [cp.max(a) <= 1, T(a) <= 2],
        lambda a: [cp.max(a) <= 1, T(a) <= 1],
        lambda a: [cp.max(a) <= 2],
        lambda a: [a <= 1, T(a) <= 4],
        lambda a: [a <= 1, T(a) == 4],
        lambda a: [T(a) == 3],
    ],
)
def test_gains_by_order_statistics_are_those_over_all_profiles(rows, monkeypatch):
    problem = ka.Problem([P, Q, U, U], ka.Domain(4, rows), 0.7)
    expected = problem.solve("simplex").expected_prices().to_frame().sort_index()
    monkeypatch.setattr(limits, "EXACT_PRICES_SECONDS", 0)
    monkeypatch.setattr(limits, "SAMPLED_PRICES_SECONDS", 0)
    found = problem.solve().expected_prices()
    assert found.samples and (found.gain_stderr is None or not found.gain_stderr.any())
    columns = ["gain", "loss"]
    assert_allclose(found.to_frame().sort_index()[columns], expected[columns], atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (lambda a: [T(a) <= 5], "Sell all 5 units to the bidder with the highest bid."),
        (lambda a: [T(a) <= 4, a <= 2], "Sell up to 4 units, 2 each, to the bidders"),
        (lambda a: [T(a) <= 2.5, a <= 1], "one each, to the bidders with the highest bids. The"),
        (lambda a: [T(a) == 2, a <= 1], "Sell exactly 2 units, one each"),
        (lambda a: [a <= 9, top(a, 2) <= 15, T(a) <= 17], "so on down. They hold 9, 6 and 2."),
    ],
)
def test_the_report_says_what_the_rates_are(rows, words):
    assert words in said(ka.Problem([U] * 3, ka.Domain(3, rows)).solve())[0]
