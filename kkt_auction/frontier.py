"""The trade-off between revenue and welfare.

Each α gives a point of the frontier, and the line α·revenue + (1 − α)·welfare that supports it.
Between two known points, solve at the α whose line is parallel to their chord: either a new point
lies beyond the chord, or the chord is an edge. The optimal value is convex in α, which bounds what
an unexplored chord can still hide.
"""

from __future__ import annotations

import heapq
import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kkt_auction.arrays import Floats, Immutable, as_count, as_number, counted
from kkt_auction.errors import InfeasibleError
from kkt_auction.expectations.sampling import affordable_samples
from kkt_auction.outcomes import Outcome
from kkt_auction.solvers.conic import Conic
from kkt_auction.summary import Summarised, Summary, Table
from kkt_auction.work import track

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.auction import Auction
    from kkt_auction.problem import Problem

_ROUNDING = 1e-12
_CONIC_TOLERANCE = 1e-4
_FEWEST_SOLVES = 6
_SAMPLED_ALPHAS = 11


class _Point(NamedTuple):
    alpha: float
    revenue: float
    welfare: float

    def value(self, alpha: float) -> float:
        return alpha * self.revenue + (1 - alpha) * self.welfare


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Immutable, Summarised):
    """Points by rising α; solving at `alpha[j]` gives point j.

    If `exact`, they are all the corners. Otherwise the best of them is, at every α, within
    `tolerance` times the highest welfare of the optimum. If they were sampled, `stderr` holds the
    standard errors of revenue and welfare, and `tolerance` includes two of them.
    """

    alpha: Floats
    revenue: Floats
    welfare: Floats
    exact: bool
    tolerance: float
    stderr: Floats | None = None

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"revenue": self.revenue, "welfare": self.welfare}
        if self.stderr is not None:
            columns["revenue_stderr"], columns["welfare_stderr"] = self.stderr.T
        return pd.DataFrame(columns, index=pd.Index(self.alpha, name="alpha"))

    def _summary(self) -> Summary:
        kind = (
            "exact corner" if self.exact else "point" if self.stderr is None else "estimated point"
        )
        title = f"Revenue-welfare frontier: {counted(len(self.alpha), kind)}"
        if not self.exact:
            title += f", within a relative {self.tolerance:.1e}"
        columns = {"α": self.alpha, "revenue": self.revenue, "welfare": self.welfare}
        if self.stderr is not None:
            columns["± revenue"], columns["± welfare"] = self.stderr.T
        return Summary(
            title, tables=[Table(list(columns), list(zip(*columns.values(), strict=True)))]
        )


@dataclass(frozen=True, eq=False, repr=False)
class Lottery(Summarised):
    """Run `auctions[j]` with probability `probabilities[j]`. Truthful whichever is drawn."""

    auctions: tuple[Auction, ...]
    probabilities: tuple[float, ...]

    @property
    def revenue(self) -> float:
        return float(np.dot(self.probabilities, [auction.revenue for auction in self.auctions]))

    @property
    def welfare(self) -> float:
        return float(np.dot(self.probabilities, [auction.welfare for auction in self.auctions]))

    def run(self, bids: Any, seed: int | None = None) -> Outcome:
        """Draw an auction for each profile of bids, and run it."""
        first, last = self.auctions[0].run(bids), self.auctions[-1].run(bids)
        random = np.random.default_rng(None if seed is None else as_count(seed, "seed", least=0))
        drawn = random.random((*first.bids.shape[:-1], 1)) < self.probabilities[0]
        weights, allocation, payments = (
            np.where(drawn, getattr(first, name), getattr(last, name))
            for name in ("weights", "allocation", "payments")
        )
        return Outcome(first.problem, first.bids, weights, allocation, payments)

    def _summary(self) -> Summary:
        rows = [(p, *_point(a)) for p, a in zip(self.probabilities, self.auctions, strict=True)]
        return Summary(
            "Lottery between optimal auctions",
            facts=[("revenue", self.revenue), ("welfare", self.welfare)],
            tables=[Table(("probability", "α", "revenue", "welfare"), rows)],
        )


def _point(auction: Auction) -> _Point:
    return _Point(auction.problem.alpha, auction.revenue, auction.welfare)


def _chord(low: _Point, high: _Point) -> tuple[float, float]:
    """The α that is parallel to the chord, and the most that solving there could gain."""
    lost, gained = low.welfare - high.welfare, high.revenue - low.revenue
    if lost <= 0 or gained <= 0 or high.alpha <= low.alpha:
        return low.alpha, 0.0
    alpha = min(max(lost / (lost + gained), low.alpha), high.alpha)
    ends = (low.value(low.alpha), high.value(high.alpha))
    return alpha, float(np.interp(alpha, (low.alpha, high.alpha), ends)) - low.value(alpha)


def _corners(points: list[_Point], noise: float) -> list[_Point]:
    """Drop points that another dominates, as ties at α = 0 and 1 cause, or that lie on an edge."""
    kept: list[_Point] = []
    for point in sorted(points):
        if (
            kept
            and point.revenue <= kept[-1].revenue + noise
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


def trace_frontier(problem: Problem, tolerance: float | None, seconds: float) -> Frontier:
    """Search for about `seconds`, by the cost formulas."""
    efficient = problem.replace(alpha=0).solve()  # it has the most distinct weights, so costs most
    overhead = 1e-3 + sum(1e-4 + 3e-7 * len(prior) for prior in problem.priors)
    solves = int(seconds / (efficient._exact_seconds + overhead))
    if solves < _FEWEST_SOLVES:
        return _sampled_frontier(problem, seconds)
    curved = isinstance(problem.domain.maximiser, Conic)
    points = [_point(efficient), _point(problem.replace(alpha=1).solve())]
    scale = points[0].welfare or 1.0
    noise = scale * (1e-9 if curved else _ROUNDING)
    target = max(noise, scale * (tolerance or (_CONIC_TOLERANCE if curved else 0)))

    chords = [(-_chord(*points)[1], points[0], points[1])]
    for _ in track(range(solves), solves, "Tracing the frontier"):
        if not chords or -chords[0][0] <= target:
            break
        low, high = heapq.heappop(chords)[1:]
        alpha = _chord(low, high)[0]
        new = _point(problem.replace(alpha=alpha).solve())
        if new.value(alpha) > low.value(alpha) + noise:
            points.append(new)
            for pair in ((low, new), (new, high)):
                heapq.heappush(chords, (-_chord(*pair)[1], *pair))
    hidden = max(-chords[0][0] if chords else 0, noise)
    exact = not curved and hidden <= noise
    alphas, revenues, welfares = np.array(_corners(points, noise)).T
    return Frontier(alphas, revenues, welfares, exact, 0.0 if exact else hidden / scale)


def _sampled_frontier(problem: Problem, seconds: float) -> Frontier:
    samples = affordable_samples(problem.domain.maximiser, seconds / 4 / _SAMPLED_ALPHAS)
    errors = {}
    for alpha in track(np.linspace(0, 1, _SAMPLED_ALPHAS).tolist(), _SAMPLED_ALPHAS, "Sampling"):
        estimate = problem.replace(alpha=alpha).solve().estimate(samples)
        point = _Point(alpha, estimate.revenue.mean, estimate.welfare.mean)
        errors[point] = (estimate.revenue.stderr, estimate.welfare.stderr)
    points = _corners(list(errors), 0)
    hidden = max(_chord(*pair)[1] for pair in itertools.pairwise(errors))
    stderr = np.array([errors[point] for point in points])
    alphas, revenues, welfares = np.array(points).T
    tolerance = float((max(hidden, 0) + 2 * stderr.max()) / (welfares.max() or 1))
    return Frontier(alphas, revenues, welfares, False, tolerance, stderr)


def best_above_floor(problem: Problem, floor: float) -> Lottery:
    floor = as_number(floor, "The revenue floor")
    low, high = (problem.replace(alpha=alpha).solve() for alpha in (0, 1))
    noise = 1e-11 * low.welfare
    if floor > high.revenue + noise:
        raise InfeasibleError(
            f"No truthful auction earns {floor:.10g}: the most is {high.revenue:.10g}. "
            "Lower the floor."
        )
    if floor <= low.revenue + noise:
        return Lottery((low,), (1.0,))
    while (chord := _chord(_point(low), _point(high)))[1] > noise:
        new = problem.replace(alpha=chord[0]).solve()
        if new.objective <= _point(low).value(chord[0]) + noise:
            break
        low, high = (low, new) if new.revenue >= floor - noise else (new, high)
    share = (floor - low.revenue) / (high.revenue - low.revenue)
    if floor >= high.revenue - noise or high.welfare >= low.welfare - noise:
        return Lottery((high,), (1.0,))
    return Lottery((low, high), (1 - share, share))
