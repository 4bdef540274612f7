"""Ties that go by a given order of the bidders, and share curves under a change of variables.

Every linear and integer method returns the lexicographically greatest maximiser in the order of
its own columns. So another order is the same method on the same rows, with the columns permuted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.scaling import Scaling
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.choose import choose_maximiser, with_cost_units, with_fair_ties
from kkt_auction.solvers.shares import Ranging, ShareCurves, ShareQuery, share_curves
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.errors import InputError
from kkt_auction.support.precision import without_noise


def with_ties(maximiser: Maximiser, ties: str | Ints, probes: tuple[Floats, Floats]) -> Maximiser:
    """Return the maximiser under the tie rule "first" or "fair", or under an order of bidders."""
    if isinstance(ties, str) and ties == "first":
        return maximiser
    whole = maximiser.form.integer.any()
    if whole and maximiser.curved:
        raise InputError(
            "With whole variables under a curved cost, a tie rule can only choose among awards "
            'that are whole themselves. Use an indivisible domain, or leave the rule at "first".'
        )
    if isinstance(ties, str):
        if whole:
            raise InputError(
                "Fair ties share an award, and this domain is indivisible. For a fair lottery, "
                "give a seed that draws the order of the bidders."
            )
        return with_fair_ties(maximiser)
    if maximiser.curved:
        raise InputError(
            "An order cannot settle ties here: under a curved constraint or cost, or by an "
            'interior-point method, tied bidders share. Leave the tie rule at "first" or "fair".'
        )
    return in_order(maximiser, ties, probes)


def in_order(maximiser: Maximiser, order: Ints, probes: tuple[Floats, Floats]) -> Maximiser:
    """Return a maximiser that gives as much as it can to `order[0]`, then to `order[1]`, and so on.

    `probes` has the highest and the typical weights, by which a cost is scaled.
    """
    if (order == np.arange(maximiser.n)).all():
        return maximiser
    form = maximiser.form
    if maximiser.ranks and form.width == form.n:  # permuting the bidders leaves it as it is
        return InOrder(maximiser, maximiser, order)
    columns = np.r_[order, form.n : form.width]
    change = sp.eye_array(form.width, format="csr")[:, columns]
    variables = {name: readout.then(change) for name, readout in form.variables.items()}
    permuted = replace(
        form, A=form.A[:, columns], integer=form.integer[columns], variables=variables
    )
    costs = maximiser.costs and maximiser.costs.then(change)
    inner = with_cost_units(choose_maximiser(permuted, costs), *(own[order] for own in probes))
    return InOrder(maximiser, inner, order)


class InOrder(Maximiser):
    """Allocates by `inner`, whose k-th bidder is `order[k]`, and takes multipliers from `plain`.

    Optimal multipliers hold for every optimal allocation, so they do not depend on the tie rule.
    """

    def __init__(self, plain: Maximiser, inner: Maximiser, order: Ints) -> None:
        self._plain, self._inner, self._order, self._place = plain, inner, order, np.argsort(order)
        self.n, self.form, self.costs = plain.n, plain.form, plain.costs
        self.method, self.effort, self.searches = inner.method, inner.effort, inner.searches
        self.tolerance, self.downward_closed = inner.tolerance, plain.downward_closed
        self.no_multipliers = plain.no_multipliers

    @property
    def general(self) -> Maximiser:
        return self._plain.general

    @cached_property
    def checker(self) -> Checker:
        return self._plain.checker

    @cached_property
    def scaling(self) -> Scaling:
        return self._plain.scaling

    @property
    def column_units(self) -> Floats:
        return self._plain.column_units

    @property
    def unit(self) -> Floats:
        return self._plain.unit

    @property
    def least_units(self) -> Floats:
        return self._plain.least_units

    def allocate(self, weights: Floats) -> Floats:
        return self._inner.allocate(weights[:, self._order])[:, self._place]

    def optimum(self, weights: Floats) -> Floats:
        x = self._inner.optimum(weights[:, self._order])
        return x[:, np.r_[self._place, self.n : x.shape[1]]]

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        if self.form.integer.any():
            return self.optimum(weights), np.zeros((len(weights), len(self.form.b)))
        return self.optimum(weights), self._plain.solve(weights)[1]

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves:
        inner = share_curves(self._inner, weights[:, self._order], finite[:, self._order])
        return restated_curves(inner, self._place, np.ones(weights.shape))


def restated_curves(curves: ShareCurves, place: Ints, scales: Floats) -> ShareCurves:
    """Restate share curves for allocations a with  a[p, i] = scales[p, i]·y[p, place[i]].

    The given `curves` are those of y, whose weights are those of a times the positive `scales`.
    """
    share, low, high = curves.here
    ends = (None if end is None else end[:, place] / scales for end in (low, high))

    def make_query() -> ShareQuery:
        query = curves.make_query()
        return lambda p, i, own: scales[p, i] * query(p, place[i], times(own, scales[p, i]))

    def walk(p: Ints, i: Ints, targets: Sequence[Floats]) -> list[Floats | None]:
        assert curves.walk
        found = curves.walk(p, place[i], list(map(times, targets, scales[p, i])))
        return [y if y is None else scale * y for y, scale in zip(found, scales[p, i], strict=True)]

    def displace(p: Ints, i: Ints, own: Floats) -> tuple[Floats, Floats]:
        assert curves.displace
        shares, losses = curves.displace(p, place[i], times(own, scales[p, i]))
        return scales[p, i] * shares, losses

    here = Ranging(share[:, place] * scales, *ends)
    return replace(
        curves, here=here, make_query=make_query, walk=curves.walk and walk, displace=displace
    )


def times(weights: Floats, scales: Floats) -> Floats:
    """Multiply weights by scales, so that products which are equal as decimals stay tied."""
    products = weights * scales
    return np.where(scales == 1, products, without_noise(products, products))
