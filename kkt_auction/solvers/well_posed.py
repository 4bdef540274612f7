"""Find a feasible point or the constraints that conflict, and refuse a cost with no lower limit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.rows import row_maxima
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import OUR_LIMIT, fallback_scalings
from kkt_auction.solvers.libraries.clarabel import ConeProgram, deepest_point
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InfeasibleError, InputError, SolverError

EMPTY_CONE = (
    "A nonlinear constraint has no interior point, as a norm with the bound 0, so multipliers may "
    "not exist. For prices, write what it holds at 0 as linear equalities."
)
_THIN = 1e-8  # a domain that violates its cones by less than this has no interior, but is not empty
_NEARLY_FEASIBLE = {False: 1e-8, True: 1e-5}  # the feasibility tolerance, without and with cones
_MOST_CONSTRAINTS = 100  # a search for conflicts takes one solve for each constraint
_SHOWN = 10


def require_least_cost(scaling: Scaling, costs: CostTerms) -> None:
    """Raise `InputError` if the cost is unbounded below on the domain.

    One solve over the recession cone looks for a ray along which the cost falls without limit.
    """
    form, costs = scaling.form, costs.then(sp.diags_array(scaling.units))
    if form.width == form.n:
        return
    # Along such a ray, no term's argument may move where that term grows superlinearly.
    sizes = row_maxima(costs.entries)
    L = sp.csr_array(sp.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ costs.L)
    rising = L[costs.where(lambda f: f.kind in ("exp", "entropy") or f.p > 1)]
    falling = L[costs.where(lambda f: f.kind != "exp")]
    endless = costs.where(lambda f: f.kind == "log" or 0 < f.p < 1)
    linear = costs.linear / (np.abs(costs.linear).max() or 1)
    rows = sp.vstack([rising, -falling, sp.eye_array(form.n, form.width), sp.csr_array([linear])])
    rays = replace(form, b=np.zeros(len(form.b))).with_rows(rows, np.zeros(rows.shape[0]))
    gains = L[endless].sum(axis=0) - linear
    if form.cones:
        unbounded = "DualInfeasible" in ConeProgram(rays).maximise(gains[None])[0][0]
    else:
        unbounded = "Unbounded" in LinearProgram(rays).maximise(gains)
    if unbounded:
        raise InputError(
            "The cost has no lower limit: one of its variables can grow for ever. "
            "Bound that variable."
        )


def without_empty_cones(form: ConeForm) -> ConeForm | None:
    """Replace by equalities the cones that the bounds leave no interior (facial reduction).

    For example, ‖r‖ ≤ t with t ≤ 0 becomes r = 0. The result is None if there is no such cone.
    """
    if not form.cones:
        return None
    above, below = Checker(form).scales.extent
    highest = form.b - form.A.minimum(0) @ above + form.A.maximum(0) @ below
    sections, cones, stop = form.sections, [], form.linear_rows
    for cone in form.cones:
        rows = slice(stop, stop := stop + cone.size)
        if (vanishing := cone.vanishing(highest[rows])) is None:
            cones.append(cone)
        else:
            sections[rows] = ~vanishing
    if len(cones) == len(form.cones):
        return None
    order = np.argsort(sections, kind="stable")
    return replace(form.take(order, int((sections == 0).sum())), cones=tuple(cones))


def feasible_point(checker: Checker, scaling: Scaling) -> Floats:
    """Find a feasible point, and prefer one in the interior of the cones.

    Several scalings are tried, and each point is checked in the user's units. An empty domain
    raises `InfeasibleError`, which names the constraints that conflict.
    """
    form, found, empty = checker.form, None, []
    if not form.cones and not form.equalities and (form.b >= 0).all():
        return np.zeros(form.width)
    for method in fallback_scalings(checker.denoised, scaling):
        is_empty, x = _search(method.form)
        x = x[None] * method.units
        if not is_empty and checker.is_feasible(x, _NEARLY_FEASIBLE[bool(form.cones)])[0]:
            if not form.cones or checker.is_interior(x)[0]:
                return np.asarray(x[0])
            found = x[0] if found is None else found
        empty.append(is_empty)
        # without scaling, a conflict between tiny numbers would be missed
        if all(empty) and len(empty) > 1:
            break
    if found is not None:
        return np.asarray(found)
    if not any(empty):
        raise SolverError(
            f"No method found a point in the domain, or showed it to be empty. {OUR_LIMIT}"
        )
    names = _conflict(checker.denoised)
    raise InfeasibleError(
        f"The domain is empty: no allocation a ≥ 0 satisfies {' and '.join(names)}. "
        f"Loosen or remove {'it' if len(names) == 1 else 'one of them'}."
    )


def _search(form: ConeForm) -> tuple[bool, Floats]:
    """Solve the feasibility problem; return whether the form is empty, and an unchecked point."""
    if form.cones:
        depth, x = deepest_point(form)
        return depth < -_THIN, x
    program = LinearProgram(form)
    status = program.maximise(np.zeros(form.width))
    x = program.solution()[0] if status == "kOptimal" else np.full(form.width, np.nan)
    return status == "kInfeasible", x


def _conflict(form: ConeForm) -> list[str]:
    """Name constraints that together make the domain empty, by a deletion filter.

    Each linear constraint is dropped in turn, and stays out if the domain is still empty.
    """
    needed, units = [], fitted_units(form, np.full(form.width, np.nan))
    for name in list(form.named):
        own = np.isin(np.arange(len(form.b)), form.named[name].matrix.indices)
        kept = np.flatnonzero(~own)
        removable = len(form.named) <= _MOST_CONSTRAINTS and not own[form.linear_rows :].any()
        rest = form.take(kept, int((kept < form.equalities).sum())) if removable else None
        if rest is not None and _search(scaled(rest, units, trim=False).form)[0]:
            form = rest
        else:
            needed.append(repr(name))
    return needed[:_SHOWN] or ["the bounds of its variables"]
