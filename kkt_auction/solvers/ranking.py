"""Domains where the r-th highest weight gets a fixed rate: sorting solves them."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.top_sums import TopSumJudge
from kkt_auction.solvers.base import WHOLE_VARIABLES, Maximiser
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, frozen
from kkt_auction.support.errors import TooLargeError


class Ranking(Maximiser):
    """Bidders with w ≥ 0 take the falling `rates` in order of weight, then of index."""

    method = "sorting"
    downward_closed = True
    rates: Floats

    def __init__(self, rates: Floats) -> None:
        self.n, self.rates = len(rates), frozen(rates)
        self.seconds = 1e-7 + 5e-8 * self.n

    @cached_property
    def form(self) -> ConeForm:  # type: ignore[override]
        return self._rows()

    @abstractmethod
    def _rows(self) -> ConeForm:
        """Built on first use: running and exact expectations do without."""

    def whole(self) -> Maximiser:
        return WholeRanks(self)

    def allocate(self, weights: Floats) -> Floats:
        allocation = np.empty(weights.shape)
        np.put_along_axis(allocation, np.argsort(-weights, axis=1, kind="stable"), self.rates, 1)
        allocation[weights < 0] = 0
        return allocation

    def respond(self, weights: Floats, profiles: Ints, bidders: Ints, own: Floats) -> Floats:
        # One integer key orders by profile, falling weight and index; a search then counts
        # the bidders ahead.
        distinct, places = np.unique(-np.append(weights, own), return_inverse=True)
        old, new = places[: weights.size].reshape(weights.shape), places[weights.size :]
        keys = (np.arange(len(weights))[:, None] * len(distinct) + old) * self.n + np.arange(self.n)
        wanted = (profiles * len(distinct) + new) * self.n + bidders
        ahead = np.searchsorted(np.sort(keys, axis=None), wanted) - profiles * self.n
        return np.where(own >= 0, self.rates[ahead - (keys[profiles, bidders] < wanted)], 0)


def _falling(weights: Floats) -> Floats:
    """The positive parts of the weights from the top, and a final 0."""
    return np.pad(np.sort(np.maximum(weights, 0), axis=1)[:, ::-1], ((0, 0), (0, 1)))


class SingleItem(Ranking):
    def __init__(self, n: int) -> None:
        super().__init__(np.eye(1, n)[0])

    def _rows(self) -> ConeForm:
        return linear_form(self.n, [("supply", np.ones((1, self.n)), 1.0)])

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.allocate(weights), np.maximum(weights.max(axis=1, keepdims=True), 0)


class Units(Ranking):
    """Σa ≤ units and a ≤ 1. Without `units`, a digital good."""

    def __init__(self, n: int, units: float | None) -> None:
        super().__init__(np.clip((n if units is None else units) - np.arange(n), 0.0, 1.0))
        self._units = units

    def _rows(self) -> ConeForm:
        supply = [] if self._units is None else [("supply", np.ones((1, self.n)), self._units)]
        return linear_form(self.n, [*supply, ("demand", sp.eye_array(self.n), np.ones(self.n))])

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        if self._units is None:
            return self.allocate(weights), np.maximum(weights, 0)
        first_not_filled = _falling(weights)[:, [min(int(self._units), self.n)]]
        surplus = np.maximum(weights - first_not_filled, 0)
        return self.allocate(weights), np.hstack([first_not_filled, surplus])


class Positions(Ranking):
    """The k largest allocations sum to at most the k best rates; all of them to at most the total.

    Its `form` has one row for each k. Written out, a row with k below the number of slots is
    k·t_k + Σ_i u_ki ≤ R_k  with  u_ki ≥ a_i − t_k  and  u_ki ≥ 0, which takes n·slots variables.
    """

    polymatroid = True

    def __init__(self, n: int, slots: Floats) -> None:
        super().__init__(np.pad(slots, (0, n - len(slots))))
        self._slots = len(slots)

    def _rows(self) -> ConeForm:
        sums = sp.vstack([sp.csr_array((self._slots - 1, self.n)), np.ones((1, self.n))])
        return linear_form(self.n, [("slots", sums, np.cumsum(self.rates[: self._slots]))])

    @cached_property
    def judge(self) -> Judge:
        return TopSumJudge(self.form)

    @cached_property
    def written(self) -> ConeForm:
        n, tops = self.n, self._slots - 1
        if n * tops > limits.POSITION_PAIRS:
            raise TooLargeError(
                f"This needs the constraints of {self._slots:,} positions among {n:,} bidders "
                f"written out, and the limit is {limits.POSITION_PAIRS:,} pairs of the two. "
                "Leave out bidders or slots."
            )
        each_bidder = sp.kron(np.ones((tops, 1)), sp.eye_array(n))
        each_top = sp.kron(sp.eye_array(tops), np.ones((n, 1)))
        excess = sp.eye_array(tops * n)
        sums = sp.block_array(
            [
                [sp.csr_array((tops, n)), sp.diags_array(np.arange(1.0, tops + 1)), each_top.T],
                [np.ones((1, n)), None, None],
            ]
        )
        zeros = np.zeros(tops * n)
        return linear_form(
            n,
            [
                ("slots", sums, np.cumsum(self.rates[: self._slots])),
                (None, sp.hstack([each_bidder, -each_top, -excess]), zeros),
                (None, sp.hstack([sp.csr_array((tops * n, n + tops)), -excess]), zeros),
            ],
        )

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        falling = _falling(weights)[:, : self._slots]
        return self.allocate(weights), falling - np.pad(falling[:, 1:], ((0, 0), (0, 1)))


class WholeRanks(Ranking):
    """Rates are at most 1, so k bidders get whole units only if the first k rates are 1."""

    no_multipliers = WHOLE_VARIABLES

    def __init__(self, divisible: Ranking) -> None:
        super().__init__(np.floor(divisible.rates))
        self.divisible = divisible

    def whole(self) -> Maximiser:
        return self

    def relaxed(self) -> Maximiser:
        return self.divisible

    def _rows(self) -> ConeForm:
        return self.divisible.form.with_whole_allocation()

    @property
    def written(self) -> ConeForm:
        return self.divisible.written.with_whole_allocation()

    @cached_property
    def judge(self) -> Judge:
        return self.divisible.judge

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.allocate(weights), np.zeros((len(weights), len(self.form.b)))
