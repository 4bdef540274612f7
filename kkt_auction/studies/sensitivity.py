"""How the objective moves with each value and each probability of each prior.

The constraints on the allocation involve neither, so by the envelope theorem the optimal allocation
can be held fixed. With interim allocations x and payments p, the slope in v_k is

    x_k (f_k + α S_k) − α S_{k−1} x_{k−1},

and that in the direction e_k − f is  E[α·profit + (1 − α)·welfare | v_k] − objective.  Given v_k,
the others add their part of the optimal value V, which is V less the bidder's own w_k x_k.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.bidders.ironing import survival
from kkt_auction.bidders.priors import Prior, sells
from kkt_auction.mechanism.expectations import Expectations, Question, exact_way
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support import limits
from kkt_auction.support.arrays import ByBidder, Floats, Immutable
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import ROUNDING

if TYPE_CHECKING:
    import pandas as pd

_COARSER = "Use coarser priors or fewer bidders."


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Immutable, Summarised):
    """The objective's slopes in the priors, from `sensitivity()` of a result.

    Both are by bidder's index or name, and then in the order of its prior's `values`, which for a
    seller are minus costs. Where bidders tie, the objective has a kink, and each slope lies between
    the two one-sided ones. If bidders share a prior, add up their slopes.

    Attributes
    ----------
    values : tuple of ndarray, shape (K_i,)
        `values[i][k]` is the slope in that value, in money per unit of value.
    probabilities : tuple of ndarray, shape (K_i,)
        `probabilities[i][k]` is the slope in t, in money, as the prior f becomes (1 − t) f + t e_k.
        That moves probability to value k from all values in proportion.
    """

    values: tuple[Floats, ...]
    probabilities: tuple[Floats, ...]
    _priors: tuple[Prior, ...]
    _names: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row per bidder and value.

        Returns
        -------
        pandas.DataFrame
            With the columns `probability`, `value_slope` and `probability_slope`.
        """
        columns = {"value_slope": self.values, "probability_slope": self.probabilities}
        return value_frame(self._priors, self._names, columns)

    def _summary(self) -> Summary:
        frame, selling = self.to_frame().reset_index(), list(map(sells, self._priors))
        sign = np.repeat(np.where(selling, -1, 1), list(map(len, self._priors)))
        frame[["value", "value_slope"]] = frame[["value", "value_slope"]].mul(sign, axis=0)
        # The variance that each value's count would give the objective, in a sample of the prior.
        variance = (frame["probability"] * frame["probability_slope"] ** 2).to_numpy()
        frame["share"] = [f"{share:.1%}" for share in variance / (variance.sum() or 1)]
        shown = frame.iloc[np.argsort(-variance, kind="stable")[: limits.LISTED_ROWS]]
        value = "cost" if all(selling) else "value or cost" if any(selling) else "value"
        header = (
            "bidder",
            value,
            "probability",
            f"slope in the {value}",
            "slope in its probability",
            "of the sampling variance",
        )
        table = Table(header, list(shown.itertuples(index=False)), len(frame) - len(shown))
        notes = [
            "If each prior came from a sample of one size, the first rows would add most to the "
            "objective's error, so they are the ones to measure better.",
            "Where bidders tie, a slope lies between those of a rise and of a fall.",
        ]
        return Summary("How the objective moves with the priors", tables=[table], notes=notes)


def value_frame(
    priors: Sequence[Prior], names: Sequence[str], columns: Mapping[str, Sequence[Floats]]
) -> pd.DataFrame:
    """Build a table with a row for each bidder and value, of its probability and the `columns`."""
    import pandas as pd

    owners = np.repeat(np.array(names, object), list(map(len, priors)))
    values = np.concatenate([prior.values for prior in priors])
    index = pd.MultiIndex.from_arrays([owners, values], names=["bidder", "value"])
    columns = {"probability": [prior.probabilities for prior in priors], **columns}
    return pd.DataFrame({name: np.concatenate(c) for name, c in columns.items()}, index=index)


def sensitivity(rule: Rule, totals: Expectations) -> Sensitivity:
    alpha, by_value, by_probability = rule.alpha, [], []
    way = exact_way(rule, Question.MEAN_VALUES, limits.EXACT_SECONDS, _COARSER)
    rules = (rule.bidders, totals.interim_allocation, totals.interim_payments, way.mean_values())
    for bidder, x, p, optima in zip(*rules, strict=True):
        f, v = bidder.prior.probabilities, bidder.values
        rent = alpha * survival(f) * x
        by_value.append(_sum(f * x, rent, -np.append(0, rent[:-1])))
        own = _sum(alpha * p, (1 - alpha) * v * x, -bidder.ironed * x, optima[bidder.of_value])
        by_probability.append(_sum(own, np.full(len(f), -f @ own)))
    slopes = (ByBidder(slopes, rule.names) for slopes in (by_value, by_probability))
    return Sensitivity(*slopes, rule.priors, rule.names)  # type: ignore[call-arg, arg-type]


def _sum(*terms: Floats) -> Floats:
    """With exact zeros where they cancel."""
    total = np.sum(terms, axis=0)
    return np.where(np.abs(total) > ROUNDING * np.abs(terms).sum(axis=0), total, 0.0)
