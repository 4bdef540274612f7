"""Why each bidder won or lost at one profile, and which of its levels set its payment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kkt_auction.studies.path_prices import flow_summary
from kkt_auction.support.arrays import Floats
from kkt_auction.support.rendering import ROWS, Summarised, Summary, Table, cell
from kkt_auction.support.tolerances import SOLVER_ERROR, SOLVER_ZERO

if TYPE_CHECKING:
    import pandas as pd

COST, NONNEGATIVE, OTHER, UNPRICED = "cost", "a ≥ 0", "other rows", "no multipliers"
_NAMED = 3  # terms or steps in a sentence


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Summarised):
    """Why each bidder won or lost at one profile, from `Outcome.explain`.

    Attributes
    ----------
    terms : pandas.DataFrame
        By bidder, its weight split by one optimal dual, in money per unit. There is a column for
        each constraint, one for the cost, and one for a ≥ 0, which is minus what a loser falls
        short by. Where there are no multipliers, the constraints' columns are NaN, and one more
        holds the rest.
    reasons : pandas.Series of str
        By bidder, that in words, and what set its payment.
    bidders : pandas.DataFrame
        Each one's `bid`, `weight`, `share` and `payment`. On a network the weight is called
        `budget`, and is net of any cost. There are then also `source`, `sink`, `demand`, and
        `path_price`, the demand times the prices along the path.
    edges : pandas.DataFrame
        Empty, except on a network. By edge: `tail`, `head`, `load`, `capacity`, `price` per unit of
        flow, `eta`, which is price times capacity, and `congested`.
    """

    bidders: pd.DataFrame
    edges: pd.DataFrame
    terms: pd.DataFrame
    reasons: pd.Series[str]
    _notes: tuple[str, ...] = ()  # on the kind of money that the prices are in

    def _summary(self) -> Summary:
        # In a long list, the winners are what one looks for.
        losers = self.bidders["share"].to_numpy() == 0
        order = np.argsort(losers & (len(losers) > ROWS), kind="stable")
        reasons = list(self.reasons.iloc[order[:ROWS]])
        reasons += [f"… and {len(order) - ROWS:,} more in `reasons`."] * (len(order) > ROWS)
        reasons += self._notes
        if len(self.edges):
            flows = flow_summary(self.bidders, self.edges)
            return replace(flows, notes=[*flows.notes, *reasons])
        terms = self.terms.loc[:, self.terms.fillna(0).any()]
        header = ["bidder", *self.bidders.columns, *terms.columns]
        rows = list(zip(terms.index, *self.bidders.to_numpy().T, *terms.to_numpy().T, strict=True))
        title = "Each weight, split over what prices it"
        return Summary(title, tables=[Table(header, [rows[k] for k in order])], notes=reasons)


class Award(NamedTuple):
    """One bidder's. Its share rises by `steps` at the `values`, up to its own."""

    name: str
    sells: bool
    weight: float
    share: float
    payment: float
    values: Floats
    steps: Floats
    last: float  # its last threshold; a step at a higher value is the mean of all beyond that


def reason(award: Award, terms: Mapping[str, float], shortfall: float | None) -> str:
    """`shortfall` is κ, or None where there are no multipliers. A seller's signs are turned."""
    sign, noun = (-1, "virtual cost") if award.sells else (1, "weight")
    if np.isinf(award.weight):
        why = "ask is above its highest cost" if award.sells else "bid is below its lowest value"
        return f"{award.name} abstains: its {why}."
    own = f"its {noun} of {cell(sign * award.weight)}"
    floor = SOLVER_ZERO * max([abs(award.weight), *map(abs, terms.values())])
    priced = sorted(
        (name for name in terms if abs(terms[name]) > floor), key=lambda n: -abs(terms[n])
    )
    listed = [f"{cell(sign * terms[name])} for {name}" for name in priced[:_NAMED]]
    price = _and(listed + [f"{len(priced) - _NAMED:,} more"] * (len(priced) > _NAMED))
    price = f"{'what it would earn' if award.sells else 'its price'}: {price}" if price else "0"
    if shortfall is None:
        why = f"the best feasible allocation {'includes' if award.share else 'leaves out'} {own}"
    elif award.share:
        why = f"{own} {'is covered by' if award.sells else 'covers'} {price}"
    elif shortfall > floor:
        why = f"{own} is {'above' if award.sells else 'below'} {price}"
    else:
        return f"{award.name} loses at the margin, where {own} equals {price}.{_payment(award)}"
    result = f"{'sells' if award.sells else 'wins'} {cell(award.share)}" if award.share else "loses"
    return f"{award.name} {result}, since {why}.{_payment(award)}"


def _payment(award: Award) -> str:
    sign, verb = (-1, "is paid") if award.sells else (1, "pays")
    paid = f" It {verb} {cell(sign * award.payment)}"
    if not award.share and not award.payment:
        return ""
    terms = award.values * award.steps
    if abs(terms.sum() - award.payment) > SOLVER_ERROR * np.abs(terms).sum():
        return f"{paid}, which a cap, a draw or the model sets, and not the payment formula."
    real = np.abs(award.steps) > SOLVER_ERROR * award.share
    values, steps = sign * award.values[real], award.steps[real]
    bid = "highest ask" if award.sells else "lowest bid"
    if award.values[real].max(initial=-np.inf) > award.last:
        mean = cell(sign * award.payment / award.share)
        return f"{paid}, or {mean} per unit on average: each part at the {bid} that wins it."
    if len(steps) == 1:
        return f"{paid}, at {cell(values[0])} per unit: the {bid} that wins as much."
    parts = _and(
        [f"{cell(step)} at {cell(value)}" for value, step in zip(values, steps, strict=True)]
    )
    if len(steps) > _NAMED:
        parts = f"{len(steps):,} parts at {cell(values[0])} to {cell(values[-1])}"
    return f"{paid}, for {parts} per unit: each part at the {bid} that wins it."


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
