"""Choose the method that solves a domain: the quickest that fits it, or the one asked for."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import LOOSE, scaled
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Maximiser, ScaledMaximiser, linear_objective
from kkt_auction.solvers.conic.convex_cost import ConvexCost
from kkt_auction.solvers.conic.maximiser import Conic
from kkt_auction.solvers.integer.branch_and_bound import BranchAndBound
from kkt_auction.solvers.integer.enumeration import integer_maximiser
from kkt_auction.solvers.integer.outer_approximation import OuterApproximation
from kkt_auction.solvers.linear.fair_ties import FairTies
from kkt_auction.solvers.linear.highs import Highs
from kkt_auction.solvers.linear.simplex import Simplex
from kkt_auction.solvers.structure.base import Structured
from kkt_auction.solvers.structure.blocks import Blocks
from kkt_auction.solvers.structure.merit_order import MeritOrder
from kkt_auction.solvers.structure.recognition import as_positions, recognised
from kkt_auction.solvers.structure.supply import SolvedSupply
from kkt_auction.solvers.units import NEAR, PASSES, measured_units, prober
from kkt_auction.solvers.well_posed import (
    EMPTY_CONE,
    feasible_point,
    require_least_cost,
    without_empty_cones,
)
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InfeasibleError, InputError, SolverError, suggestion

#: Maps the name by which users ask for a method to its title in summaries.
METHODS = {
    "sorting": "sorting",
    "sum": "sum of weights",
    "circulation": "min-cost circulation",
    "simplex": "batch simplex",
    "highs": "HiGHS",
    "interior_point": "batch interior point",
    "clarabel": "Clarabel",
    "enumeration": "list of whole points",
    "blocks": "independent blocks",
    "multisets": "once for each multiset of alike bidders' weights",
}
#: For each of our compiled kernels, the library that solves again what the kernel could not.
FALLBACKS = {"simplex": "highs", "interior_point": "clarabel"}


def choose_maximiser(form: ConeForm, costs: CostTerms | None = None) -> Maximiser:
    """Build the quickest maximiser for these constraints and costs.

    A method for a recognised structure is preferred, and a general one is the default.
    """
    # Errors are dropped here, because the general method reports them in the user's terms.
    with suppress(InputError, SolverError):
        if structured := recognised(form, costs, general_maximiser, _block):
            return structured
    general = general_maximiser(form, costs)
    return as_positions(general) or general


def _block(form: ConeForm, costs: CostTerms | None, curved: bool) -> Maximiser:
    """Choose the maximiser for one independent block of a domain.

    If the whole domain is `curved`, a linear block gets a method that breaks ties as a curved one
    does, so that splitting the domain into blocks does not change the allocation.
    """
    own = choose_maximiser(form, costs)
    if own.curved or not curved:
        return own
    if ranks := own.ranks:  # a curved method does not serve a weight of 0
        lowest = float(np.finfo(float).tiny) if ranks.optional else ranks.lowest
        return with_fair_ties(own.with_ranks(replace(ranks, lowest=lowest)))
    return _built(form, costs, own.general.column_units, method="interior_point")


def general_maximiser(form: ConeForm, costs: CostTerms | None = None) -> Maximiser:
    """Build a maximiser that assumes no special structure, from the class and size of the problem.

    Cones with no interior are first replaced by linear equalities, which is facial reduction.
    """
    if reduced := without_empty_cones(form):
        maximiser = general_maximiser(reduced, costs)
        maximiser.no_multipliers = maximiser.no_multipliers or EMPTY_CONE
        return maximiser
    try:
        return _built(form, costs)
    except (InfeasibleError, SolverError):
        # Bounds that should be 0 but carry rounding error can make the domain look empty.
        noise = form.possible_noise.negligible_bounds & (form.b != 0)
        if not noise.any():
            raise
    return _built(replace(form, b=np.where(noise, 0, form.b)), costs)


def by_method(default: Maximiser, method: object) -> Maximiser:
    """Build a maximiser for the domain of `default` that uses the method that the user named.

    "highs" and "clarabel" then run none of our compiled kernels. A name that is unknown, or does
    not fit the domain, raises `InputError`.
    """
    if not isinstance(method, str) or (name := method.lower()) not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    if isinstance(default, Structured):
        if name == default.method:
            return default
        with suppress(InputError):
            return by_method(default.general, name)
    if name == "clarabel" and isinstance(default, Conic):
        library = copy(default)
        vars(library).update(library_only=True, kernel=None, method=name)
        vars(library).pop("effort", None)
        return library
    if name not in (fitting := _fitting_methods(default)):
        raise InputError(
            f"The method {name!r} does not fit this domain. "
            f"Use {' or '.join(map(repr, fitting))}, or leave the choice to us."
        )
    if name == default.method and name != "highs":
        return default
    if not isinstance(default, ScaledMaximiser):
        return _built(default.full_form, default.costs, method=name)
    return _rebuilt(default, default.scaling.units, default.checker.given, name)


def _rebuilt(old: Maximiser, units: Floats, sizes: Floats | None, method: str | None) -> Maximiser:
    """Build a maximiser for the same problem as `old`, with other scales or another method."""
    new = _built(old.form, old.costs, units, sizes, method)
    if old.no_multipliers == EMPTY_CONE:  # the reduced form no longer contains that cone
        new.no_multipliers = EMPTY_CONE
    return new


def in_units_of(known: Maximiser, form: ConeForm, costs: CostTerms | None) -> Maximiser | None:
    """Build a maximiser for a few profiles of a form that has the scales of the `known` one.

    It measures no scales, looks for no structure and traces no kernel. The answer is None where a
    structure must be looked for, because it would decide how ties are shared.
    """
    if known.no_multipliers == EMPTY_CONE or (known.curved and isinstance(known, Structured)):
        return None
    units, sizes = known.general.scaling.units, known.general.checker.given
    if form.integer.any():
        return _built(form, costs, units, method="highs")
    if known.curved:
        return _built(form, costs, units, sizes, "clarabel")
    checker = Checker(form, sizes=sizes)
    scaling = scaled(checker.denoised, units)
    feasible_point(checker, scaling)
    return Highs(checker.with_costs(costs), scaling)


def with_fair_ties(maximiser: Maximiser) -> Maximiser:
    """Return a maximiser for the same domain that shares ties, instead of favouring the first.

    The domain must have no whole variables. On a domain with cones, equal treatment is guaranteed
    only to interchangeable bidders with equal weights.
    """
    if isinstance(maximiser, Blocks):
        kinds = [replace(k, maximiser=with_fair_ties(k.maximiser)) for k in maximiser.kinds]
        return maximiser.changed(with_fair_ties, kinds=tuple(kinds), shares_ties=True)
    if isinstance(maximiser, MeritOrder) and isinstance(maximiser.supply, SolvedSupply):
        own = maximiser.supply.maximiser  # a linear supply already makes the trades that break even
        supply = replace(maximiser.supply, maximiser=with_fair_ties(own) if own.curved else own)
        return maximiser.changed(with_fair_ties, supply=supply, shares_ties=True)
    if maximiser.ranks:
        maximiser = maximiser.with_ranks(replace(maximiser.ranks, shared=True))
    if isinstance(maximiser, Structured):
        return maximiser.changed(with_fair_ties, shares_ties=True)
    if isinstance(maximiser, ConvexCost):
        return maximiser.with_least_norm()
    return maximiser if maximiser.curved or maximiser.shares_ties else FairTies(maximiser)


def method_title(maximiser: Maximiser) -> str:
    """Describe the maximiser's method in words, for a summary."""
    if isinstance(maximiser, Blocks):
        titles = dict.fromkeys(method_title(kind.maximiser) for kind in maximiser.kinds)
        return f"{maximiser.count:,} independent blocks, by {'; '.join(titles)}"
    if isinstance(maximiser, OuterApproximation):
        return "outer approximation over HiGHS MILP"
    found = f", since {maximiser.structure}" if isinstance(maximiser, Structured) else ""
    return METHODS[maximiser.method] + " MILP" * isinstance(maximiser, BranchAndBound) + found


def _fitting_methods(default: Maximiser) -> list[str]:
    """List the names of the methods that can solve this domain, with the default first."""
    form = default.full_form
    if isinstance(default, Structured):
        others = _fitting_methods(default.general)
    elif form.integer.any():
        others = [] if form.cones else ["highs"]
    elif default.curved:
        others = ["clarabel"]
    else:
        others = ["simplex"] * _is_small(form) + ["highs", "clarabel"]
    return list(dict.fromkeys([default.method, *others]))


def _is_small(form: ConeForm) -> bool:
    """Test whether the form is small enough for the dense simplex kernel."""
    return form.width <= limits.SIMPLEX_COLUMNS and len(form.b) <= limits.SIMPLEX_ROWS


def _built(
    form: ConeForm,
    costs: CostTerms | None,
    units: Floats | None = None,
    sizes: Floats | None = None,
    method: str | None = None,
) -> Maximiser:
    """Scale the form, check that the problem is well posed, and build a general maximiser for it.

    `units` has the solver's scale for each variable, and `sizes` the scale of each allocation by
    which answers are checked. Both are computed unless they are given.
    """
    checker = Checker(form.relaxed(), sizes=sizes)
    scaling = scaled(checker.denoised, measured_units(checker.denoised) if units is None else units)
    point = feasible_point(checker, scaling)
    has_interior = not form.cones or bool(checker.is_interior(point[None])[0])
    if costs and units is None:
        require_least_cost(scaled(checker.denoised, scaling.units, trim=False), costs)
    if form.integer.any():
        divisible = Conic(checker, scaling, has_interior) if form.cones else Highs(checker, scaling)
        return integer_maximiser(
            form, divisible, costs, method is None, partial(_built, method="clarabel")
        )
    checker = checker.with_costs(costs)
    if checker.is_curved or method in ("clarabel", "interior_point"):
        conic = (ConvexCost if costs else Conic)(checker, scaling, has_interior, point)
        return by_method(conic, method) if method == "clarabel" else conic
    linear = Highs(checker, scaling, parametric=method != "highs")
    return Simplex(linear, point) if _is_small(form) and method != "highs" else linear


def with_cost_units(maximiser: Maximiser, highest: Floats, typical: Floats) -> Maximiser:
    """Rescale a maximiser with costs to the size of its optimum at the `typical` weights.

    The constraints alone can suggest scales that are far too large: under a ≤ 10⁹ and the cost a²,
    a weight of 6 buys only 3. So one solve measures the objective, and each variable's scale is
    capped at that amount divided by its marginal price. The `highest` weights are used if the
    typical ones are allocated nothing.
    """
    if maximiser.form.integer.any() or not maximiser.costs:
        return maximiser
    if isinstance(maximiser, Structured):
        return _structure_in_cost_units(maximiser, highest, typical)
    for weights in (typical, highest):
        # If nothing is allocated, scales fitted to the solver's noise may be too small to solve in.
        with suppress(InfeasibleError, SolverError):
            if found := _at_a_sale(maximiser, weights):
                return found
    return maximiser


def _structure_in_cost_units(maximiser: Structured, highest: Floats, typical: Floats) -> Maximiser:
    """Apply `with_cost_units` to the parts of a structured maximiser, and to its general method."""
    suited = partial(with_cost_units, highest=highest, typical=typical)
    if isinstance(maximiser, Blocks):
        kinds = []
        for kind in maximiser.kinds:
            own = highest[kind.bidders].max(axis=0), typical[kind.bidders].mean(axis=0)
            kinds.append(replace(kind, maximiser=with_cost_units(kind.maximiser, *own)))
        return maximiser.changed(suited, kinds=tuple(kinds))
    if not isinstance(maximiser, MeritOrder):
        return maximiser.changed(suited)
    supply, prices = maximiser.supply, np.array([highest, typical]) / maximiser.sizes
    if isinstance(supply, SolvedSupply):
        total = with_cost_units(supply.maximiser, *prices.max(axis=1, keepdims=True))
        return maximiser.changed(suited, supply=replace(supply, maximiser=total))
    sold = supply.quantities(prices.max(axis=1))
    return maximiser.changed(suited, supply=replace(supply, usual=sold[1] or sold[0]))


def _at_a_sale(maximiser: Maximiser, weights: Floats) -> Maximiser | None:
    """Shrink the scales to fit the optimum at `weights`, or return None if it allocates nothing.

    When the scales are far too large, the optimum is no larger than the solver's noise. It still
    suggests smaller scales, so solving and rescaling are repeated up to `PASSES` times.
    """
    for _ in range(PASSES):
        (x, z), units, n = _probe(maximiser, weights), maximiser.scaling.units, maximiser.n
        needed = np.minimum(_needed(maximiser, weights, x, z), units)
        # The simplex method stays accurate under much worse scaling than a conic one.
        if not (needed * (NEAR if maximiser.curved else LOOSE) < units)[:n].any():
            break
        units = np.minimum(units, fitted_units(maximiser.checker.denoised, needed))
        sizes = np.minimum(maximiser.checker.sizes, units[:n])
        method = "interior_point" if maximiser.curved else None
        maximiser = _rebuilt(maximiser, units, sizes, method)
    if not x[:n].any():
        return None
    return maximiser.around(x, weights) if isinstance(maximiser, ConvexCost) else maximiser


def _probe(maximiser: Maximiser, weights: Floats) -> tuple[Floats, Floats]:
    """Solve one profile to estimate the sizes of x and z, without checking the residuals."""
    if isinstance(maximiser, ConvexCost):
        (x,), (z,) = maximiser.probe(weights[None])
        return x, z
    # Take the smaller scales: large ones hide a breakpoint of the cost, and small ones do the
    # simplex method no harm.
    form = maximiser.checker.denoised
    guess = fitted_units(form, np.full(form.width, np.nan))
    scaling = scaled(form, np.minimum(guess, maximiser.scaling.units), trim=False)
    gains = scaling.objective(linear_objective(maximiser, weights[None])[0])
    found = prober(scaling.form)(gains / np.abs(gains).max())
    (x,), (z,) = scaling.restore(found.x[None], found.z[None] * np.abs(gains).max())
    return x, z


@np.errstate(all="ignore")
def _needed(maximiser: Maximiser, weights: Floats, x: Floats, z: Floats) -> Floats:
    """Estimate a scale for each variable: the size of the objective at x over its marginal price.

    A scale is at least |x|, except that no bidder's scale grows. It is NaN for an auxiliary
    variable whose marginal price is 0.
    """
    assert maximiser.costs
    n, prices = maximiser.n, np.nan_to_num(maximiser.costs.gradient(x[None])[1][0], posinf=0)
    prices[:n] += np.abs(weights)
    stake = prices @ np.abs(x)
    prices += abs(maximiser.form.A).T @ np.abs(z)
    needed = np.where(stake * prices > 0, np.maximum(np.abs(x), stake / prices), np.nan)
    needed[:n] = np.fmin(needed[:n], maximiser.unit)
    return needed
