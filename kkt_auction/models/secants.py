"""One-sided slopes of an optimum in its bounds, by finite differences.

They are used where the multipliers cannot give the slopes. Those of a lottery over rules may not be
unique. And with cones, a solver finds the point of a program across profiles only to the square
root of its objective's error, which is too rough to tell which constraints are tight.

The optimum is concave in each bound. So the secant over a short step equals the one-sided slope,
unless a kink lies within the step. The relative step is the square root of the solves' error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kkt_auction.mechanism.prices import ExpectedPrices, row_sizes
from kkt_auction.mechanism.rule import Rule
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InfeasibleError
from kkt_auction.support.work import progress

_BUILD_SECONDS = 0.02  # to build a domain with other bounds


class Job(NamedTuple):
    """A solve that has not been run: about how long it takes, and the function that runs it."""

    seconds: float
    optimum: Callable[[], float]


@dataclass
class Secants:
    """Takes secants from the optimum `value`, whose solves have the relative error `error`.

    `seconds` is the time that is left. It is counted down by the jobs' estimates, not by a clock.
    """

    value: float
    error: float
    seconds: float

    def ends(self, job: Callable[[float], Job], size: float, price: float) -> tuple[float, float]:
        """The gain per unit of loosening one bound of this size, and the loss from tightening it.

        `job` takes the amount of loosening. A slope within the solves' noise of 0 or of the
        multiplier `price` is rounded to that. One for which no time is left is NaN.
        """
        step, found = np.sqrt(self.error) * size, []
        for sign in (1, -1):
            secant = self._secant(job, sign * step)
            noise = np.sqrt(self.error) * (10 * abs(secant) + abs(self.value) / size)
            near = [known for known in (0.0, price) if abs(secant - known) <= noise < np.inf]
            found.append(min(near, key=lambda known: abs(secant - known), default=secant))
        return found[0], found[1]

    def _secant(self, job: Callable[[float], Job], step: float) -> float:
        if self.seconds < _BUILD_SECONDS:
            return np.nan
        try:
            seconds, optimum = job(step)
            self.seconds -= _BUILD_SECONDS + seconds * (affordable := seconds <= self.seconds)
            return (optimum() - self.value) / step if affordable else np.nan
        except InfeasibleError:
            return float(-np.inf * np.sign(step))

    def of_domain(
        self, prices: ExpectedPrices, maximiser: Maximiser, job: Callable[[str, float], Job]
    ) -> ExpectedPrices:
        """The prices with the gain and the loss of each row. `job` takes a name and an amount."""
        sizes = dict(zip(maximiser.form.entry_names, row_sizes(maximiser), strict=True))
        ends = np.stack([prices.price, prices.price], axis=1)
        with progress(hold=True) as show:
            for k in np.flatnonzero(~np.isnan(prices.price)):
                show("Ranging", k / len(ends), True)
                if sizes[name := prices.names[k]]:
                    ends[k] = self.ends(partial(job, name), sizes[name], prices.price[k])
        return replace(prices, gain=ends[:, 0], loss=ends[:, 1], gain_stderr=None, loss_stderr=None)


def cap_sizes(rule: Rule, name: str, caps: Floats) -> Floats:
    """A scale for each bidder's budget or quota: the cap or, for 0, about what it could use."""
    tops = [np.abs(prior.values).max() if name == "budgets" else 1 for prior in rule.priors]
    return np.where(caps > 0, caps, rule.maximiser.least_units * tops)
