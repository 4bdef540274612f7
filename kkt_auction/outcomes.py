"""Running an auction on bids, at any size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.arrays import Floats, Immutable, Ints, Named, as_floats, counted, frozen
from kkt_auction.descriptions import outcome_summary
from kkt_auction.errors import InputError, suggestion
from kkt_auction.networks.explanation import Explanation, explain
from kkt_auction.payments import payments_by_search
from kkt_auction.solvers.base import require_multipliers
from kkt_auction.summary import Summarised, Summary
from kkt_auction.tables import labelled_frame, price_columns
from kkt_auction.weights import Levels, levels_at, weights_at
from kkt_auction.work import run_chunks

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(Immutable, Summarised):
    """What happens at one profile of bids, or at each row of a batch.

    `weights` holds each bid's ironed virtual value, and −∞ for a bidder who abstains.
    """

    problem: Problem
    bids: Floats
    weights: Floats
    allocation: Floats
    payments: Floats

    @cached_property
    def prices(self) -> Named[Floats]:
        """By constraint: the gain in w·a per unit by which it is loosened."""
        require_multipliers(self.problem.domain.maximiser)
        return self._readings[0]

    @cached_property
    def variables(self) -> Named[Floats]:
        """By name, the value of each variable that the constraints were written with."""
        if not self.problem.domain.maximiser.form.variables:
            return Named({}, "variable")
        return self._readings[1]

    @cached_property
    def _readings(self) -> tuple[Named[Floats], Named[Floats]]:
        """Prices and variables, which one solve gives together."""
        maximiser, weights = self.problem.domain.maximiser, np.atleast_2d(self.weights)
        prices, variables = [], []
        for part in maximiser.batches(max(len(weights), 1), with_rows=True):
            x, z = maximiser.solve(maximiser.deter(weights[part]))
            prices.append(maximiser.form.prices(z))
            variables.append(maximiser.form.values(x))
        pick = 0 if self.bids.ndim == 1 else slice(None)

        def joined(parts: list[Named[Floats]]) -> dict[str, Floats]:
            return {name: np.concatenate([part[name] for part in parts])[pick] for name in parts[0]}

        return Named(joined(prices)), Named(joined(variables), "variable")

    def explain(self) -> Explanation:
        """On a `tree_flow` domain: what each bidder's path costs, and how full each edge is."""
        return explain(self)

    def to_frame(self) -> pd.DataFrame:
        """One row per profile: bids, allocations, payments, and any prices and variables."""
        import pandas as pd

        count = len(np.atleast_2d(self.bids))
        arrays = {"bid": self.bids, "allocation": self.allocation, "payment": self.payments}
        groups = {
            group: dict(zip(self.problem.names, np.atleast_2d(array).T, strict=True))
            for group, array in arrays.items()
        }
        if not self.problem.domain.maximiser.no_multipliers:
            groups["price"] = price_columns(self.prices, count, self.bids.ndim - 1)
        groups["variable"] = price_columns(self.variables, count, self.bids.ndim - 1)
        return labelled_frame(groups, pd.RangeIndex(count, name="profile"))

    def _summary(self) -> Summary:
        return outcome_summary(self)


def checked_bids(bids: Any, names: Sequence[str]) -> Floats:
    """One profile or a batch, given in bidder order, or by name in a dict or DataFrame."""
    labels = [key for key in getattr(bids, "keys", tuple)() if isinstance(key, str)]
    unnamed = names[0] == "bidder 0" and names[0] not in labels
    if isinstance(bids, Mapping) or (labels and not unnamed):
        by_name = {str(name): bid for name, bid in bids.items()}
        for name in by_name.keys() - set(names):
            raise InputError(f"There is no bidder named {name!r}. {suggestion(name, names)}")
        for name in set(names) - by_name.keys():
            raise InputError(f"Bidder {name!r} has no bid. Give it one.")
        array = as_floats([by_name[name] for name in names], "Bids", finite=False, nan=True).T
    else:
        array = as_floats(bids, "Bids", finite=False, nan=True)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise InputError(
            f"Expected one bid for each of the {counted(len(names), 'bidder')}, or a 2-D batch "
            f"of such rows; got shape {array.shape}."
        )
    for place in np.argwhere(~np.isfinite(array))[:1]:
        row = f" in row {place[0]}" if array.ndim == 2 else ""
        raise InputError(
            f"The bid of {names[place[-1]]!r}{row} is {array[tuple(place)]}. Give a finite number; "
            "one below its lowest value abstains."
        )
    return array


def value_indices(bidders: Sequence[Levels], bids: Floats) -> Ints:
    """Each bid counts as the next lower value; one below the lowest gets index −1."""
    forgiving = np.atleast_2d(bids) * (1 + 1e-14)  # so that 0.3 reaches 0.30000000000000004
    columns = zip(bidders, forgiving.T, strict=True)
    return np.array([b.prior.values.searchsorted(bid, "right") - 1 for b, bid in columns]).T


def finite_weights(problem: Problem, weights: Floats) -> Floats:
    """Weights under which abstainers get nothing, or an error that names them."""
    finite = problem.domain.maximiser.deter(weights)
    for row in np.flatnonzero(np.isnan(finite[:, 0]))[:1]:
        absent = np.flatnonzero(np.isneginf(weights[row]))[:5]
        who = ", ".join(
            f"{problem.names[i]!r} (lowest value {problem.priors[i].values[0]:g})" for i in absent
        )
        raise InputError(
            f"A bid below the lowest value abstains, but the domain cannot leave out {who}. "
            "Bid at least that value, or add a lower one to the prior."
        )
    return finite


def run(problem: Problem, bidders: Sequence[Levels], bids: Any) -> Outcome:
    maximiser = problem.domain.maximiser
    checked = checked_bids(bids, problem.names)
    indices = value_indices(bidders, checked)
    weights, levels = weights_at(bidders, indices), levels_at(bidders, indices)
    as_bytes = np.ascontiguousarray(levels).view(f"V{8 * len(bidders)}").ravel()
    _, distinct, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    step = max(1, maximiser.batch // 16)  # payments take several solves per profile

    def work(start: int) -> Floats:
        rows = distinct[start : start + step]
        shares = maximiser.allocate(finite_weights(problem, weights[rows]))
        shares[levels[rows] < 0] = 0
        paid = payments_by_search(maximiser, bidders, levels[rows], weights[rows], shares)
        return np.stack([shares, paid])

    # Slow solvers stay on this thread, where Ctrl-C reaches them in the middle of a search.
    threaded = maximiser.threaded and maximiser.seconds < 2e-5
    parts = run_chunks(work, range(0, len(distinct), step), "Running", threaded)
    results = np.concatenate([np.zeros((2, 0, len(bidders))), *parts], axis=1)
    allocation, payments = frozen(results[:, place].reshape(2, *checked.shape))
    return Outcome(problem, checked, weights.reshape(checked.shape), allocation, payments)
