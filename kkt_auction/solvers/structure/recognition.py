"""Test a form for each structure that has a quicker method. Only an exact match counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.ranking import Ranks
from kkt_auction.solvers.structure.base import Build, Structured
from kkt_auction.solvers.structure.blocks import Blocks, kinds_of
from kkt_auction.solvers.structure.merit_order import MeritOrder
from kkt_auction.solvers.structure.supply import SolvedSupply, supply_of
from kkt_auction.solvers.structure.totals import is_uniform, total_of
from kkt_auction.solvers.structure.written import (
    WrittenProject,
    WrittenRanking,
    position_rates,
    project_size,
    units_rates,
)


def recognised(
    form: ConeForm,
    costs: CostTerms | None,
    general: Build,
    block: Callable[[ConeForm, CostTerms | None, bool], Maximiser],
) -> Structured | None:
    """Build a maximiser that uses the form's structure, or return None if none is recognised.

    It looks for a single total, a public project and independent blocks, in that order. `block`
    builds the maximiser of one block, given whether the whole domain is curved.
    """
    whole, noise = form.integer.any(), form.possible_noise
    if noise.entries.any() or (noise.bounds.any() and Checker(form).denoised is not form):
        return None  # only the general method can tell noise from a real term
    if found := _by_total(form, costs, general):
        return found
    if not (costs and costs.is_curved) and not whole and (size := project_size(form)):
        return WrittenProject(form, costs, general, size)
    curved = Checker(form, costs=costs).is_curved and not whole
    kinds = kinds_of(form, costs, partial(block, curved=curved))  # type: ignore[call-arg]
    return Blocks(form, costs, general, kinds) if kinds else None


def as_positions(general: Maximiser) -> Structured | None:
    """Build a sorting maximiser if the domain is one of sponsored positions, or return None.

    The test takes a few solves, so it needs the `general` maximiser.
    """
    form = general.form
    if general.curved or general.costs or general.no_multipliers:
        return None
    if (rates := position_rates(general)) is None:
        return None
    return WrittenRanking(form, partial(_known, general), Ranks(rates))


def _known(general: Maximiser, *_: object) -> Maximiser:
    return general


def _by_total(form: ConeForm, costs: CostTerms | None, general: Build) -> Structured | None:
    """Build a ranking or a merit order if the bidders are coupled by one total, or return None."""
    whole = form.integer.any()
    if whole and (costs or form.cones or form.width > form.n):
        return None
    if not (total := total_of(form.relaxed(), costs)):
        return None
    supply = supply_of(total, general)
    if isinstance(supply, SolvedSupply) and (form.n == 1 or supply.maximiser.no_multipliers):
        return None
    if supply.curved and costs and _may_be_flat(costs):
        return None
    if costs or supply.curved:
        return MeritOrder(form, costs, general, total, supply)
    least, most = supply.quantities(np.array([-1.0, 1.0]))
    blocks = np.minimum(total.sizes * total.upper, most)
    if not is_uniform(blocks):  # a knapsack, on which the simplex method is quicker than a sort
        return None
    if total.sizes.min() == 1 and least in (0, most):
        rates = units_rates(form.n, blocks.min(), most)
        if not whole or not (rates % 1).any():
            return WrittenRanking(form, general, Ranks(rates, -np.inf if least else 0))
    return None if whole else MeritOrder(form, costs, general, total, supply)


def _may_be_flat(costs: CostTerms) -> bool:
    """Test whether some variable has a linear cost and no curved term of its own.

    The supply curve may then have a step, whose ends an interior-point method finds too roughly.
    """
    bent = costs.L[np.diff(costs.L.indptr) == 1].indices
    return bool(np.delete(costs.linear, bent).any())
