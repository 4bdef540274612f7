"""Logs of bidders in equilibrium, and what a reserve earns, both by quadrature."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import cumulative_trapezoid

DISTRIBUTIONS = {
    "uniform": stats.uniform(0, 100),
    "exponential": stats.expon(scale=30),
    "lognormal": stats.lognorm(0.6, scale=40),
    "beta": stats.beta(2, 4, scale=100),
}
_Q = (np.arange(40_000) + 0.5) / 40_000


def net_values(law, worth=None):
    """By quantile: a buyer's value, or else what a seller's cost leaves of the item's worth."""
    return law.ppf(_Q) if worth is None else worth - law.isf(_Q)


def log_of(values, format, bidders, sales, seed, reserve=-np.inf, units=1):
    """Rows of `sale`, `n` and `bid`, which is NaN below the reserve."""
    random, frames = np.random.default_rng(seed), []
    for n in np.atleast_1d(bidders):
        q = -np.sort(-random.random((sales // np.size(bidders), n)), axis=1)
        bids = drawn = np.interp(q, _Q, values)
        if format == "first_price":
            wins = stats.binom.cdf(units - 1, n - 1, 1 - _Q) * (values >= reserve)
            rents = cumulative_trapezoid(wins, values, initial=0)
            bids = np.interp(q, _Q, values - rents / np.maximum(wins, 1e-300))
        elif format == "ascending":
            bids = np.minimum(drawn, drawn[:, [units]])
        bids = np.where(drawn >= reserve, np.maximum(bids, reserve), np.nan)
        names = np.repeat([f"{n}-{sale}" for sale in range(len(q))], n)
        frames.append(pd.DataFrame({"sale": names, "n": n, "bid": bids.ravel()}))
    return pd.concat(frames, ignore_index=True)


def earnings(values, bidders, reserves):
    """Of a second-price auction of one item: the mean of max(reserve, second value), if sold."""
    found = 0
    for n in np.atleast_1d(bidders):
        q = np.interp(reserves, values, _Q, left=0, right=1)
        second = values * n * (n - 1) * _Q ** (n - 2) * (1 - _Q) / len(_Q)
        above = np.interp(q, _Q, second[::-1].cumsum()[::-1])
        found = found + above + reserves * n * q ** (n - 1) * (1 - q)
    return found / np.size(bidders)
