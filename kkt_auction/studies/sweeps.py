"""The objective as one bound or Parameter moves, and the kinks of that curve.

In a bound the objective is concave, and on a linear domain it is piecewise linear. Between two
points the curve lies above their chord, and below the extensions of the neighbouring chords. Where
these leave room we solve at the crossing of the extensions (the sandwich algorithm), which is the
kink once both lie on the curve.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.support.arrays import Floats, Immutable
from kkt_auction.support.errors import InfeasibleError
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.work import progress, track

if TYPE_CHECKING:
    import pandas as pd

_DIGITS = 14  # of the range
_STEP = 1e-5  # of the points' size, for a difference quotient


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Immutable, Summarised):
    """The objective against a constraint or a Parameter, from `Problem.sweep`.

    Attributes
    ----------
    points : ndarray, shape (n_points,)
        Rising amounts of loosening, or values of the Parameter.
    objective : ndarray, shape (n_points,)
        At each point, in money.
    slope : ndarray, shape (n_points,)
        The objective's, as each point rises. Unless the sweep is `exact` it is a difference
        quotient, and with whole variables it is NaN.
    kinks : ndarray
        The points where the slope changes. Empty unless the sweep is `exact`.
    exact : bool
        Do the points include all kinks, so that straight lines join them?
    """

    name: str
    is_parameter: bool
    points: Floats
    objective: Floats
    slope: Floats
    kinks: Floats
    exact: bool

    def to_frame(self) -> pd.DataFrame:
        """One row per point.

        Returns
        -------
        pandas.DataFrame
            With the columns `objective`, `slope` and `kink`.
        """
        import pandas as pd

        columns = {"objective": self.objective, "slope": self.slope}
        index = pd.Index(self.points, name="value" if self.is_parameter else "loosened_by")
        return pd.DataFrame(columns | {"kink": np.isin(self.points, self.kinks)}, index)

    def _summary(self) -> Summary:
        columns = {
            axis_label(self): self.points,
            "objective": self.objective,
            "slope above": self.slope,
        }
        marks = (
            {"": np.where(np.isin(self.points, self.kinks), "kink", "")} if len(self.kinks) else {}
        )
        note = "Between the points the objective is linear."
        if not self.exact:
            note = "There may be kinks between the points. A slope is a difference quotient."
        table = Table.of_columns(columns | marks)
        return Summary(f"The objective against {self.name}", tables=[table], notes=[note])


def sweep(
    name: str,
    is_parameter: bool,
    objective: Callable[[float], float],
    points: Floats,
    size: float,
    refinements: int,
    noise: float | None,
) -> Sweep:
    """Evaluate the objective and its slope at each of the points, and find the kinks if possible.

    `size` is that of the bound. `noise` is the objective's relative error, or None if it has steps.
    With `refinements`, the curve is piecewise linear and concave, and that many further solves may
    look for its kinks.
    """
    with progress(hold=True) as show:
        found: dict[float, float] = {}
        for point in points.tolist():
            show("Sweeping", len(found) / (len(points) + refinements), True)
            found[point] = objective(point)
        error = (noise or 0) * max(map(abs, found.values()))
        for _ in range(refinements):
            if (crossing := _widest_room(found, error)) is None:
                break
            show("Finding the kinks", len(found) / (len(points) + refinements), True)
            found[crossing] = objective(crossing)
    exact = bool(refinements) and _widest_room(found, error) is None
    kinks = _kinks(found, error) if exact else np.zeros(0)
    points = np.union1d(points, kinks)
    values = np.array([found[point] for point in points.tolist()])
    slopes = np.full(len(points), np.nan)
    if exact:
        rises = np.diff(values)
        slopes[:-1] = np.where(np.abs(rises) > error, rises, 0) / np.diff(points)
    if noise is not None:
        open_ = np.flatnonzero(np.isnan(slopes))
        for k in track(open_, len(open_), "Finding the slopes"):
            step = _STEP * max(abs(points[k]), size)
            slopes[k] = _slope_above(objective, points[k], values[k], step, error)
    return Sweep(name, is_parameter, points, values, slopes, kinks, exact)


def _slope_above(
    objective: Callable[[float], float], point: float, value: float, step: float, error: float
) -> float:
    """A one-sided difference of second order."""
    try:
        near, far = (objective(point + k * step) - value for k in (1, 2))
    except InfeasibleError:
        return -np.inf
    return (2 * near - far / 2) / step if max(abs(near), abs(far)) > error else 0.0


def _bends(t: Floats, v: Floats) -> Floats:
    """How far each inner point lies above the chord of its neighbours."""
    return np.asarray(v[1:-1] - v[:-2] - (v[2:] - v[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2]))


def _widest_room(found: dict[float, float], error: float) -> float | None:
    """Where to solve next, or None if every interval is known to be straight."""
    t, v = np.array(sorted(found.items())).T
    widths, slopes = np.diff(t), np.diff(v) / np.diff(t)
    # Three points on a line prove a concave curve straight between them.
    straight = np.pad(_bends(t, v) <= error, 1)
    open_ = np.flatnonzero(~straight[:-1] & ~straight[1:])
    if not len(open_):
        return None
    k = open_[widths[open_].argmax()]
    share = 0.5
    if 0 < k < len(widths) - 1:
        share = (slopes[k] - slopes[k + 1]) / (slopes[k - 1] - slopes[k + 1])
    # A kink is often at a round number, which the rounding of the slopes would hide.
    return (
        round(float(t[k] + share * widths[k]), _DIGITS - math.ceil(math.log10(t[-1] - t[0]))) + 0.0
    )


def _kinks(found: dict[float, float], error: float) -> Floats:
    """Drop the flattest point until all that are left bend."""
    t, v = np.array(sorted(found.items())).T
    while len(t) > 2 and (bends := _bends(t, v)).min() <= error:
        t, v = np.delete([t, v], 1 + bends.argmin(), axis=1)
    return np.asarray(t[1:-1])


def axis_label(curve: Sweep) -> str:
    """What the sweep's points are, for the header of a table or the axis of a plot."""
    return curve.name if curve.is_parameter else f"{curve.name}, loosened by"
