"""The formats' awards and payments, within the past bids and far beyond them."""

import numpy as np
import pandas as pd
import pytest

import kkt_auction as ka
from kkt_auction.backtests.formats import Fitted
from kkt_auction.backtests.sales import Sales

FORMATS = {
    "VCG": {"reserve": -np.inf},
    "reserve": {"reserve": 2.0},
    "posted": {"reserve": 2.0, "entries": (2.0,)},
    "optimal": {"reserve": 1.0, "entries": (1.0, 3.0, 5.0), "at_least": (0.9, 0.5, 0.2)},
}


def share(name, units, floor, bid, rivals):
    def rank(b):
        if b < max(floor, FORMATS[name]["reserve"]):
            return -np.inf
        if name == "optimal" and b < 5:
            return 1 if b < 3 else 3
        return 2 if name == "posted" else b

    own, others = rank(bid), np.array([rank(b) for b in rivals])
    left = units - (others > own).sum()
    return np.clip(left / (1 + (others == own).sum()), 0, 1) * (own > -np.inf)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("units", [1, 3])
def test_payments_are_the_integral_of_the_share_from_each_sales_old_reserve(name, units):
    random = np.random.default_rng(units)
    sale = np.arange(40).repeat(random.integers(1, 8, 40))
    bids, floors = random.integers(-2, 9, len(sale)) * 1.0, random.choice([-2.0, 0, 2, 4, 6], 40)
    sales = Sales.of(sale, bids, np.ones(len(sale)), 0 * sale, floors[sale])
    shares, payments = Fitted(units, **FORMATS[name]).awards(sales)
    for i, (s, bid) in enumerate(zip(sales.sale, sales.bids, strict=True)):
        rivals = sales.bids[(sales.sale == s) & (np.arange(len(sale)) != i)]
        # Shares step only at whole amounts, so the midpoint rule is exact.
        won, *below = (
            share(name, units, floors[s], z, rivals) for z in [bid, *np.arange(-1.5, bid)]
        )
        assert (shares[i], payments[i]) == pytest.approx((won, bid * won - sum(below)))


@pytest.mark.parametrize("buying", [False, True])
def test_an_optimal_format_does_not_cap_the_price_of_a_far_larger_lot(buying, tmp_path):
    def stated(bids):
        return 5_000 - bids if buying else bids

    random, amounts = np.random.default_rng(0), [25.0, 50, 75, 100]
    log = pd.DataFrame({"sale": np.arange(30).repeat(2), "bid": stated(random.choice(amounts, 60))})
    terms = {"procurement": True, "value": 5_000} if buying else {"format": "second_price"}
    result = ka.backtest(log, auction="sale", bid="bid", **terms)
    assert result.best.endswith("optimal")
    assert "the last step as they are" in " ".join(str(result).split())

    sale = result.run(stated(np.array([2_000, 3_000])))
    assert sale.allocation.tolist() == [0, 1]
    assert sale.payments.tolist() == [0, -3_000 if buying else 2_000]

    fresh = random.choice(amounts, (2_000, 2))
    fresh[::40] *= 40
    ours = result.run(stated(fresh))
    assert (ours.payments + 5_000 * buying * ours.allocation).sum() > fresh.min(axis=1).sum()

    ka.export(result, tmp_path / "advice.toml")
    saved = ka.load_problem(tmp_path / "advice.toml").solve().rules().run(stated(fresh))
    assert saved.allocation == pytest.approx(ours.allocation)
    assert saved.payments == pytest.approx(ours.payments)


def test_a_seller_with_no_rival_and_no_ceiling_is_paid_its_ask():
    asks = pd.DataFrame(np.random.default_rng(0).uniform(40, 100, (30, 3)), columns=list("abc"))
    result = ka.backtest(asks, bid=list("abc"), procurement=True, units=2)
    assert result.run([70, 20]).payments.tolist() == [-70, -20]
    assert result.run([70, 20], reserve=90).payments.tolist() == [-90, -90]
    assert result.run([70, 20, 70]).payments.tolist() == [-35, -70, -35]
