"""The Pareto frontier of profit and welfare, by dichotomic search on the weight α.

Each α gives a point of the frontier, and the line α·profit + (1 − α)·welfare that supports it.
Between two known points, solve at the α whose line is parallel to their chord: either a new point
lies beyond the chord, or the chord is an edge. The optimal value is convex in α, which bounds what
an unexplored chord can still hide.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kkt_auction.mechanism.expectations import exact_seconds, expectations
from kkt_auction.mechanism.expectations.estimates import estimate
from kkt_auction.mechanism.expectations.sample import affordable_samples
from kkt_auction.mechanism.rule import Rule
from kkt_auction.support.arrays import Floats, Immutable, counted, frozen
from kkt_auction.support.errors import InfeasibleError
from kkt_auction.support.money import worded_columns
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO, TIE
from kkt_auction.support.work import track

if TYPE_CHECKING:
    import pandas as pd


_CONIC_TOLERANCE = 1e-4  # a curved frontier has no corners, so the search must stop somewhere
_FEWEST_SOLVES = 6
_SAMPLED_ALPHAS = 11


class Point(NamedTuple):
    alpha: float
    profit: float
    welfare: float
    cost: float = 0.0

    @property
    def size(self) -> float:
        """The size of its terms, to which rounding is relative."""
        return max(abs(self.profit), abs(self.welfare), abs(self.cost))

    def value(self, alpha: float) -> float:
        return alpha * self.profit + (1 - alpha) * self.welfare


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Immutable, Summarised):
    """The auctions that no other beats in both profit and welfare, from `Problem.frontier`.

    Solving at `alpha[j]` gives point j. A tie at α = 0 or 1 can make that auction dominated, and
    then the list starts or ends just inside.

    Attributes
    ----------
    alpha : ndarray, shape (n_points,)
        The weights on profit, rising.
    revenue : ndarray, shape (n_points,)
        Expected, in money.
    cost : ndarray, shape (n_points,)
        The auctioneer's, likewise.
    welfare : ndarray, shape (n_points,)
        Net of the cost, likewise.
    exact : bool
        Are the points all the corners, as on a linear domain?
    tolerance : float
        At every α, the best of the points falls short of the optimum by at most this share of the
        largest profit, welfare or cost in size. That is usually the highest welfare. It is 0 if
        `exact`, and includes two standard errors if they were sampled.
    stderr : ndarray of shape (n_points, 2), or None
        The standard errors of profit and welfare, if they were sampled.
    """

    alpha: Floats
    revenue: Floats
    welfare: Floats
    exact: bool
    tolerance: float
    stderr: Floats | None = None
    cost: Floats = field(kw_only=True)

    @property
    def profit(self) -> Floats:
        """Revenue less cost at each point, in money, as an array of shape (n_points,)."""
        return frozen(self.revenue - self.cost)

    def to_frame(self) -> pd.DataFrame:
        """One row per point, indexed by α.

        Returns
        -------
        pandas.DataFrame
            With `revenue` and `welfare`; `cost` and `profit` if there is a cost; and any standard
            errors.
        """
        import pandas as pd

        return pd.DataFrame(self._columns("{}_stderr"), index=pd.Index(self.alpha, name="alpha"))

    def _columns(self, error_label: str) -> dict[str, Floats]:
        money = ("revenue", "cost", "profit") if self.cost.any() else ("revenue",)
        columns = {name: getattr(self, name) for name in (*money, "welfare")}
        if self.stderr is not None:
            labels = map(error_label.format, (money[-1], "welfare"))
            columns |= dict(zip(labels, self.stderr.T, strict=True))
        return columns

    def _summary(self) -> Summary:
        kind = (
            "exact corner" if self.exact else "point" if self.stderr is None else "estimated point"
        )
        earnings = "Profit" if self.cost.any() else "Revenue"
        pair = "Outlay-cost" if (self.welfare < 0).all() else f"{earnings}-welfare"
        title = f"{pair} frontier: {counted(len(self.alpha), kind)}"
        if not self.exact:
            title += f", within a relative {self.tolerance:.1e}"
        columns = {"α": self.alpha, **worded_columns(self._columns("± {}"))}
        return Summary(title, tables=[Table.of_columns(columns)])


def _through(
    points: list[Point], exact: bool, tolerance: float, stderr: Floats | None = None
) -> Frontier:
    alpha, profit, welfare, cost = np.array(points).T
    return Frontier(alpha, profit + cost, welfare, exact, tolerance, stderr, cost=cost)


def _chord(low: Point, high: Point) -> tuple[float, float]:
    """The α that is parallel to the chord, and the most that solving there could gain."""
    lost, gained = low.welfare - high.welfare, high.profit - low.profit
    if lost <= 0 or gained <= 0 or high.alpha <= low.alpha:
        return low.alpha, 0.0
    alpha = min(max(lost / (lost + gained), low.alpha), high.alpha)
    ends = (low.value(low.alpha), high.value(high.alpha))
    return alpha, float(np.interp(alpha, (low.alpha, high.alpha), ends)) - low.value(alpha)


def _corners(points: list[Point], noise: float) -> list[Point]:
    """Drop points that another dominates, as ties at α = 0 and 1 cause, or that lie on an edge."""
    kept: list[Point] = []
    for point in sorted(points):
        if (
            kept
            and point.profit <= kept[-1].profit + noise
            and point.welfare <= kept[-1].welfare + noise
        ):
            continue
        while kept and kept[-1].welfare <= point.welfare + noise:
            kept.pop()
        while len(kept) > 1:
            alpha = _chord(kept[-2], point)[0]
            if kept[-1].value(alpha) > point.value(alpha) + noise:
                break
            kept.pop()
        kept.append(point)
    return kept


def _point(rule: Rule, alpha: float) -> Point:
    found = expectations(rule.at(alpha))
    return Point(alpha, found.profit, found.welfare, found.cost)


def trace_frontier(rule: Rule, tolerance: float | None, seconds: float) -> Frontier:
    """Search for about `seconds`, by the cost formulas."""
    overhead = 1e-3 + sum(1e-4 + 3e-7 * len(prior) for prior in rule.priors)
    # α = 0 has the most distinct weights, so it costs the most.
    solves = int(seconds / (exact_seconds(rule.at(0)) + overhead))
    if solves < _FEWEST_SOLVES:
        return _sampled_frontier(rule, seconds)
    curved, points = rule.maximiser.curved, [_point(rule, 0.0), _point(rule, 1.0)]
    scale = max(point.size for point in points) or 1.0
    noise = scale * (SOLVER_ZERO if curved else ROUNDING)
    target = max(noise, scale * (tolerance or (_CONIC_TOLERANCE if curved else 0)))

    chords = [(-_chord(*points)[1], points[0], points[1])]
    for _ in track(range(solves), solves, "Tracing the frontier"):
        if not chords or -chords[0][0] <= target:
            break
        low, high = heapq.heappop(chords)[1:]
        alpha = _chord(low, high)[0]
        new = _point(rule, alpha)
        if new.value(alpha) > low.value(alpha) + noise:
            points.append(new)
            for pair in ((low, new), (new, high)):
                heapq.heappush(chords, (-_chord(*pair)[1], *pair))
    hidden = max(-chords[0][0] if chords else 0, noise)
    exact = not curved and hidden <= noise
    return _through(_corners(points, noise), exact, 0.0 if exact else hidden / scale)


def _sampled_frontier(rule: Rule, seconds: float) -> Frontier:
    samples = affordable_samples(rule.maximiser, seconds / 4 / _SAMPLED_ALPHAS)
    errors = {}
    for alpha in track(np.linspace(0, 1, _SAMPLED_ALPHAS).tolist(), _SAMPLED_ALPHAS, "Sampling"):
        found = estimate(rule.at(alpha), samples)
        point = Point(alpha, found.profit.mean, found.welfare.mean, found.cost.mean)
        errors[point] = (found.profit.stderr, found.welfare.stderr)
    points = _corners(list(errors), 0)
    hidden = max(_chord(*pair)[1] for pair in itertools.pairwise(errors))
    stderr = np.array([errors[point] for point in points])
    scale = max(point.size for point in points) or 1.0
    return _through(points, False, float((max(hidden, 0) + 2 * stderr.max()) / scale), stderr)


def best_above_floor(
    point: Callable[[float], Point], floor: float
) -> tuple[dict[float, float], float]:
    """The lottery with the most welfare whose profit is at least `floor`: by α, its probability.

    Also the α of the line that supports the frontier there, which is below 1.
    """
    low, high = point(0.0), point(1.0)
    noise = TIE * max(low.size, high.size)
    if high.profit + noise < floor <= 0:
        raise InfeasibleError(
            f"No truthful auction keeps its outlay to {0 - floor:.10g}: the least is "
            f"{-high.profit:.10g}. Lower the floor to minus that."
        )
    if floor > high.profit + noise:
        raise InfeasibleError(
            f"No truthful auction earns {floor:.10g}: the most is {high.profit:.10g}. "
            "Lower the floor."
        )
    if floor <= low.profit + noise:
        return {low.alpha: 1.0}, 0.0
    while (chord := _chord(low, high))[1] > noise:
        new = point(chord[0])
        if new.value(new.alpha) <= low.value(new.alpha) + noise:
            break
        low, high = (low, new) if new.profit >= floor - noise else (new, high)
    if floor >= high.profit - noise or high.welfare >= low.welfare - noise:
        return {high.alpha: 1.0}, chord[0]
    share = (floor - low.profit) / (high.profit - low.profit)
    return {low.alpha: 1 - share, high.alpha: share}, chord[0]
