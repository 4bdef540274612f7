"""Check that a form is neither empty nor unbounded, scale it, and pick its maximiser."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.solvers import integer, simplex
from kkt_auction.solvers.base import OUR_LIMIT, Maximiser, fallback_scalings
from kkt_auction.solvers.clarabel import deepest_point
from kkt_auction.solvers.conic import Conic
from kkt_auction.solvers.highs import LinearProgram
from kkt_auction.solvers.linear import Highs
from kkt_auction.solvers.ranges import measured_units
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InfeasibleError, SolverError

_THIN = 1e-8  # a set that misses its cones by less than this is thin, not empty
_NEARLY_FEASIBLE = {False: 1e-8, True: 1e-5}  # by whether there are cones
_MOST_SUSPECTS = 100  # each takes a solve to clear
_SHOWN = 10


def choose_maximiser(form: ConeForm, units: Floats | None = None) -> Maximiser:
    """Given `units` stand in for measuring the form, which then need not be bounded."""
    try:
        return _maximiser(form, units)
    except (InfeasibleError, SolverError):
        # Computed bounds that were meant to be 0 can clash by their rounding alone.
        noise = form.suspects.drowned & (form.b != 0)
        if not noise.any():
            raise
    return _maximiser(replace(form, b=np.where(noise, 0, form.b)), units)


def _maximiser(form: ConeForm, units: Floats | None) -> Maximiser:
    judge = Judge(form.relaxed())
    scaling = scaled(judge.meant, measured_units(judge.meant) if units is None else units)
    point = _feasible_point(judge, scaling)
    if form.cones:
        conic = Conic(judge, scaling, bool(judge.is_interior(point[None])[0]))
        return integer.integer_maximiser(form, conic) if form.integer.any() else conic
    linear = Highs(judge, scaling)
    if form.integer.any():
        return integer.integer_maximiser(form, linear)
    small = form.width <= limits.SIMPLEX_COLUMNS and len(form.b) <= limits.SIMPLEX_ROWS
    return simplex.Simplex(linear, point) if small else linear


def _feasible_point(judge: Judge, scaling: Scaling) -> Floats:
    """A checked point of the domain, and an interior one if any method finds that."""
    form, found, empty = judge.form, None, []
    if not form.cones and not form.equalities and (form.b >= 0).all():
        return np.zeros(form.width)
    for method in fallback_scalings(judge.meant, scaling):
        is_empty, x = _search(method.form)
        x = x[None] * method.units
        if not is_empty and judge.is_feasible(x, _NEARLY_FEASIBLE[bool(form.cones)])[0]:
            if not form.cones or judge.is_interior(x)[0]:
                return np.asarray(x[0])
            found = x[0] if found is None else found
        empty.append(is_empty)
        if all(empty) and len(empty) > 1:  # as written, a clash of tiny numbers would be missed
            break
    if found is not None:
        return np.asarray(found)
    if not any(empty):
        raise SolverError(
            f"No method found a point in the domain, or showed it to be empty. {OUR_LIMIT}"
        )
    names = _conflict(judge.meant)
    raise InfeasibleError(
        f"The domain is empty: no allocation a ≥ 0 satisfies {' and '.join(names)}. "
        f"Loosen or remove {'it' if len(names) == 1 else 'one of them'}."
    )


def _search(form: ConeForm) -> tuple[bool, Floats]:
    """Does a solver find the form empty, and else what point does it offer?"""
    if form.cones:
        depth, x = deepest_point(form)
        return depth < -_THIN, x
    program = LinearProgram(form)
    status = program.maximise(np.zeros(form.width))
    return status == "kInfeasible", program.solution()[0] if status == "kOptimal" else np.full(
        form.width, np.nan
    )


def _conflict(form: ConeForm) -> list[str]:
    """Names of constraints that clash, with those left out that play no part."""
    needed, units = [], fitted_units(form, np.full(form.width, np.nan))
    for name in list(form.named):
        own = np.isin(np.arange(len(form.b)), form.named[name].matrix.indices)
        kept = np.flatnonzero(~own)
        removable = len(form.named) <= _MOST_SUSPECTS and not own[form.linear_rows :].any()
        rest = form.take(kept, int((kept < form.equalities).sum())) if removable else None
        if rest is not None and _search(scaled(rest, units, trim=False).form)[0]:
            form = rest
        else:
            needed.append(repr(name))
    return needed[:_SHOWN] or ["the bounds of its variables"]
