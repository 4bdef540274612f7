"""Check that a form is neither empty nor unbounded, scale it, and pick its maximiser."""

from __future__ import annotations

import numpy as np

from kkt_auction.arrays import Floats
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import infeasibility
from kkt_auction.cones.scaling import equilibrate
from kkt_auction.errors import InfeasibleError, SolverError, UnboundedError
from kkt_auction.solvers import conic, highs, integer, simplex
from kkt_auction.solvers.base import Maximiser

_THIN = 1e-8  # a set with less room than this has no interior


def choose_maximiser(form: ConeForm) -> Maximiser:
    scaled, point = _scaled_with_point(form.relaxed())
    if form.integer.any():
        return integer.integer_maximiser(equilibrate(form, np.ones(form.n) * scaled.unit))
    if form.cones:
        return conic.Conic(scaled, has_interior=conic.room(scaled) > _THIN)
    if form.width <= simplex.MAX_COLUMNS and len(form.b) <= simplex.MAX_ROWS:
        return simplex.Simplex(scaled, point)
    return highs.Highs(scaled)


def _scaled_with_point(form: ConeForm) -> tuple[ConeForm, Floats]:
    """The form in units where allocations are about 1, and a point that maximises their sum."""
    scaled = first = equilibrate(form)
    point = first_point = _checked_point(first)
    # Coefficients can mislead about size, as the loose bound in Σa ≤ 1, a ≤ 1e9 does.
    for _ in range(3):
        extent = point[: form.n].max()
        if 2**-6 <= extent <= 2**6:
            break
        magnified = equilibrate(form, scaled.unit * np.full(form.n, max(extent, 1e-9)))
        still_nothing = extent < 1e-9 and scaled is not first
        if still_nothing or (_is_empty(magnified) and _holds(first, first_point)):
            return first, first_point  # only a = 0 is feasible, and we were magnifying rounding
        scaled, point = magnified, _checked_point(magnified)
    return scaled, point


def _holds(form: ConeForm, x: Floats) -> bool:
    """Does x satisfy a linear form to rounding error, with no absolute tolerance?"""
    excess = form.A @ x - form.b
    excess[: form.equalities] = np.abs(excess[: form.equalities])
    return not form.cones and bool((excess <= 1e-12 * (abs(form.A) @ np.abs(x))).all())


def _checked_point(form: ConeForm) -> Floats:
    if _is_empty(form):
        names = _conflict(form)
        raise InfeasibleError(
            f"The domain is empty: no allocation a ≥ 0 satisfies {' and '.join(names)}. "
            f"Loosen or remove {'it' if len(names) == 1 else 'one of them'}."
        )
    point = _farthest(form, np.ones(form.n))
    if point is None:
        free = (i for i in range(form.n) if _farthest(form, np.eye(1, form.n, i)[0]) is None)
        bidder = next(free, 0)
        raise UnboundedError.of(bidder, f"bidder {bidder}")
    if not infeasibility(form, point[None]).max() < 1e-5:
        raise SolverError(
            "No solver found a point in the domain, or proved that there is none. Look for "
            "constraints that leave almost no room, and loosen them."
        )
    return point


def _farthest(form: ConeForm, direction: Floats) -> Floats | None:
    """A maximiser of direction·a over a form that is not empty; None if there is no limit."""
    cost = np.pad(direction, (0, form.width - form.n))
    if form.cones:
        status, x = conic.run(conic.load(form), cost)
        # A set such as a ≤ √t has no ray to report; the iterates just run away.
        ran_away = status != "Solved" and np.abs(x).max() > 1e10
        return None if "DualInfeasible" in status or ran_away else x
    model = highs.load(form)
    status = highs.run(model, cost)
    return None if "Unbounded" in status else np.array(model.getSolution().col_value)


def _is_empty(form: ConeForm) -> bool:
    if form.cones:
        return conic.room(form) < -_THIN
    return highs.run(highs.load(form), np.zeros(form.width)) == "kInfeasible"


def _conflict(form: ConeForm) -> list[str]:
    """Names of constraints that clash, with those left out that play no part."""
    needed = []
    for name in list(form.named):
        own = np.isin(np.arange(len(form.b)), form.named[name].matrix.indices)
        kept = np.flatnonzero(~own)
        removable = len(form.named) <= 100 and not own[form.linear_rows :].any()
        rest = form.take(kept, int((kept < form.equalities).sum())) if removable else None
        if rest is not None and _is_empty(rest):
            form = rest
        else:
            needed.append(repr(name))
    return needed[:10] or ["the bounds of its variables"]
