"""Compute the KKT residuals of a point and its multipliers, for  max w·a − C(x)  over a form.

The cost C is usually absent. Where it is not, its true gradient at x is taken. Everything here is
in the user's own units, on the rows as written. Each residual is relative to the size of its own
terms at its own profile, so neither units nor a profile's probability can hide an error.

Two safeguards use the variables' natural sizes, from `natural_scales`. Where the terms vanish, a
small fraction of their natural size is the denominator. And terms far above their natural size,
which can only cancel each other, are capped so that they do not inflate the denominator.

The conic kernel compiles `error` by tracing it, so that must not branch on the answers' values.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.natural_scales import NaturalScales, natural_scales
from kkt_auction.cones.rows import row_maxima, with_entries
from kkt_auction.cones.terms import CostTerms
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import CANCELLED, NEGLIGIBLE, SCALE_FLOOR, SOLVER_ERROR, TIE

PRIMAL = "primal feasibility"
DUAL = "dual feasibility"
STATIONARITY = "stationarity"
SLACKNESS = "complementary slackness"
GAP = "duality gap"

#: Takes the place of SCALE_FLOOR where there are cones, whose solvers only converge.
_CONIC_FLOOR = 0.1
#: Terms count up to this many times their natural size.
_OVERSIZE = 1e4
_EXACT_TERMS = 1e-6  # the factor on terms that are exact but for rounding, in a denominator
_ROOM = 1e-8  # an interior point needs at least this relative margin in each cone
_NEARLY_FEASIBLE = 1e-5
_TINY = 1e-120  # keeps 0 / 0 away


class Checker:
    """Computes relative KKT residuals on one form, for batches with a row for each profile.

    `scale_floor` is the fraction of a natural size that is added to denominators. `sizes` gives the
    natural sizes of the first columns, if they are known. It holds only arrays, so it can be
    pickled.
    """

    def __init__(
        self,
        form: ConeForm,
        scale_floor: float | None = None,
        sizes: Floats | None = None,
        costs: CostTerms | None = None,
    ) -> None:
        self.form, self.given, self.costs = form, sizes, costs
        self.scale_floor = scale_floor or (_CONIC_FLOOR if form.cones else SCALE_FLOOR)

    @cached_property
    def scales(self) -> NaturalScales:
        """The natural size and the proved range of every variable."""
        return natural_scales(self.form, self.given)

    @property
    def sizes(self) -> Floats:
        """The natural size of each bidder's allocation."""
        return self.scales.sizes[: self.form.n]

    @property
    def denoised(self) -> ConeForm:
        """The form without the rows and columns that are nothing but rounding noise."""
        return self.scales.denoised

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper bound of each variable, from the linear rows that hold it alone."""
        lower, upper, _ = self.denoised.column_bounds()
        return lower, np.maximum(lower, upper)

    def with_costs(self, costs: CostTerms | None) -> Checker:
        """Return a checker for the same form and natural sizes, with another cost."""
        twin = Checker(self.form, self.scale_floor, self.given, costs)
        twin.scales = self.scales
        return twin

    @property
    def is_curved(self) -> bool:
        """Whether the form has nonlinear cones, or the cost has smooth nonlinear terms."""
        return bool(self.form.cones or (self.costs and self.costs.is_curved))

    def cost(self, x: Floats) -> Floats:
        """Evaluate the cost C(x) at each profile, which is 0 if there is no cost."""
        return self.costs.total(x) if self.costs else np.zeros(len(x))

    def kappa(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Compute the multiplier κ = (Aᵀz + ∇C − w)⁺ of a ≥ 0, which stationarity implies."""
        if not self.costs:
            return self.form.kappa(weights, z)
        marginal, size, doubt = (part[:, : self.form.n] for part in self.costs.gradient(x))
        return self.form.kappa(weights - marginal, z, CANCELLED * size + doubt)

    def stake(self, weights: Floats, x: Floats) -> Floats:
        """Estimate a positive scale for the objective at each profile, called the *stake*.

        It is Σ |w_i a_i| plus the size of the cost's terms at x, so an unserved negative weight
        adds nothing. If next to nothing is sold, it is the least that a bidder's weight, or a term
        of the cost, is worth at its natural size.
        """
        worth = np.abs(weights) * self.sizes
        any_positive = np.asanyarray((weights > 0).any(axis=1))
        counted = np.where(any_positive[:, None], weights > 0, weights < 0)
        least = np.where(counted, worth, np.inf).min(axis=1)
        sold = np.abs(weights * x[:, : self.form.n]).sum(axis=1)
        if costs := self.costs:
            sold += (np.where(x != 0, costs.gradient(x)[1], 0) * np.abs(x)).sum(axis=1)
            otherwise = np.minimum(least if costs.is_curved else np.inf, self._natural_cost)
            least = np.where(any_positive, least, otherwise)
        least = np.where(least < np.inf, least, 1)
        stake: Floats = np.where(
            sold > SOLVER_ERROR * least, sold + self.scale_floor * least, least
        )
        return stake

    def infeasibility(self, x: Floats) -> Floats:
        """Compute the relative violation of each row, and then of each bound a_i ≥ 0.

        The result has shape (profiles, rows + n).
        """
        return self._primal(x, *self.slack(x))

    def is_interior(self, x: Floats) -> Bools:
        """Test at each profile whether x is feasible, and strictly inside every nonlinear cone."""
        slack, size, lost = self.slack(x)
        error = self._primal(x, slack, size, lost).max(axis=1)
        inside: Bools = error <= _NEARLY_FEASIBLE
        room = np.maximum(_ROOM, 10 * error)[:, None, None]  # the margin must exceed the error
        for cone, rows in self.form.cone_rows().items():
            inside &= cone.contains(slack[:, rows], size[:, rows], -room).all(axis=1)
        return inside

    def residuals(
        self,
        weights: Floats,
        x: Floats,
        z: Floats,
        kappa: Floats | None = None,
        stake: Floats | None = None,
    ) -> dict[str, Floats]:
        """Compute the relative residuals of each KKT condition, keyed by the condition's name.

        Each array has a row for each profile. Feasibility and complementary slackness have an entry
        for each row of the form, and then for each bound a_i ≥ 0. Stationarity has one for each
        column, and the duality gap a single one. `kappa` and `stake` are computed unless they are
        given.
        """
        form, n, a = self.form, self.form.n, x[:, : self.form.n]
        kappa = self.kappa(weights, x, z) if kappa is None else kappa
        stake = (self.stake(weights, x) if stake is None else stake)[:, None]
        negligible = self.scale_floor * stake
        plausible = _OVERSIZE * (stake + _dots(np.abs(weights), self.sizes))

        # A stationarity error can change the objective by itself times its variable's range.
        reach = np.maximum(self._reach(x), np.abs(x))
        gradient = z @ self.denoised.A
        gradient[:, :n] -= kappa + weights
        floor = np.repeat(negligible, form.width, axis=1)
        if self.is_curved and not form.cones:
            # Under a smooth cost each share moves with its own weight, however small that is.
            own = self.scale_floor * np.abs(weights) * reach[:, :n]
            floor[:, :n] = np.where(weights != 0, np.minimum(own, negligible), negligible)
        terms = np.minimum(np.abs(z) @ self._entries, plausible / reach) + floor / reach
        terms[:, :n] += np.abs(weights)
        gap = _dots(z, form.b) - (weights * a).sum(axis=1, keepdims=True)
        if self.costs:
            marginal, size, doubt = self.costs.gradient(x)
            gradient = np.maximum(np.abs(gradient + marginal) - doubt, 0)
            terms += size
            gap = np.abs(gap + (marginal * x).sum(axis=1, keepdims=True))
            gap = np.maximum(gap - (doubt * np.abs(x)).sum(axis=1, keepdims=True), 0)

        primal, dual, idle = self.by_row(x, z, negligible, plausible)
        unused = np.abs(kappa * a) / (terms[:, :n] * np.abs(a) + floor[:, :n])

        cancelling = np.minimum(_dots(np.abs(z), np.abs(form.b)), plausible)
        return {
            PRIMAL: primal,
            DUAL: np.hstack([dual, np.maximum(-kappa, 0) / terms[:, :n]]),
            STATIONARITY: np.abs(gradient) / terms,
            SLACKNESS: np.hstack([idle, unused]),
            GAP: np.abs(gap) / (stake + _EXACT_TERMS * cancelling),
        }

    def by_row(
        self, x: Floats, z: Floats, negligible: Floats, plausible: Floats | float
    ) -> tuple[Floats, Floats, Floats]:
        """Compute the residuals of primal and dual feasibility, and of complementary slackness.

        Each has an entry for each row, and the first also for each bound a_i ≥ 0. The last two
        arguments are in the objective's units: `negligible` is a floor for the denominators, and
        `plausible` caps the terms in that of complementary slackness.
        """
        slack, size, lost = self.slack(x)
        product, bulk = z * slack, np.abs(z) * size
        product[:, : self.form.equalities] = 0
        for rows in self.form.cone_rows().values():
            for array in (product, bulk):
                array[:, rows] = array[:, rows].sum(axis=-1, keepdims=True)
        idle = np.abs(product) / (np.minimum(bulk, plausible) + negligible)
        return self._primal(x, slack, size, lost), self.wrong_sign(z, size, negligible), idle

    def price_shares(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Compute each |multiplier| times the scale of its row, as a fraction of the `stake`.

        This has no units, so a tolerance can tell whether the multiplier is 0.
        """
        size = self.form.pool_cones(np.maximum(np.abs(self.form.b), self.levels))
        shares: Floats = np.abs(z) * size / self.stake(weights, x)[:, None]
        return shares

    def allocation_scales(self, allocation: Floats) -> Floats:
        """Compute a scale for each bidder's allocation, from allocations of shape (profiles, n).

        It is the bidder's largest allocation, with a small positive floor.
        """
        most = np.abs(np.nan_to_num(allocation)).max(axis=0, initial=0)
        sold = most.max() > SOLVER_ERROR * self.sizes.min()
        floor = self.scale_floor * np.minimum(self.sizes, most.max() if sold else np.inf)
        return np.asarray(np.maximum(most, floor))

    def error(self, weights: Floats, x: Floats, z: Floats) -> Floats:
        """Compute the largest KKT residual at each profile, which is infinite if any is NaN."""
        with np.errstate(all="ignore"):
            worst = np.hstack(list(self.residuals(weights, x, z).values())).max(axis=1)
        return np.where(worst < np.inf, worst, np.inf)

    def is_feasible(self, x: Floats, tolerance: float) -> Bools:
        """Test at each profile whether every relative violation of x is at most `tolerance`."""
        with np.errstate(all="ignore"):
            feasible: Bools = self.infeasibility(x).max(axis=1) <= tolerance
        return feasible

    def can_omit(self, omitted: Sparse, loose: Bools) -> bool:
        """Test whether a linear form's vertices stay feasible if some terms and rows are dropped.

        The `omitted` terms must be negligible over the variables' proved ranges, and those ranges
        must imply the `loose` rows. No remaining row on a further variable may have a bound far
        beyond the natural size of its terms.
        """
        form, (above, below) = self.form, self.scales.extent
        with np.errstate(invalid="ignore"):
            neglected = abs(omitted) @ np.maximum(above, below)
            rising, falling = form.A[loose].maximum(0), form.A[loose].minimum(0)
            implied = rising @ above - falling @ below <= form.b[loose]
        # At a vertex on such a distant bound, huge terms could hide any violation.
        distant = np.abs(form.b) > _OVERSIZE * (self._entries @ self.scales.sizes)
        distant &= ~loose & (self._entries[:, form.n :].sum(axis=1) > 0)
        return bool(
            (neglected <= TIE * np.abs(form.b)).all() and implied.all() and not distant.any()
        )

    def wrong_sign(self, z: Floats, size: Floats, negligible: Floats) -> Floats:
        """Compute the relative distance of the multipliers z from the dual cone, for each row.

        `size` is the scale of each row. A multiplier is small if its product with that scale is
        small beside `negligible`, an amount of the objective.
        """
        form = self.form
        level = np.maximum(size, self.levels)
        for cone, rows in form.cone_rows().items():
            if cone.has_one_unit:  # so an empty row does not count
                level[:, rows] = level[:, rows].max(axis=-1, keepdims=True)
        unit = np.abs(z) + negligible / level
        outside = np.maximum(-z, 0) / unit
        outside[:, : form.equalities] = 0
        for cone, rows in form.cone_rows().items():
            outside[:, rows] = cone.dual_distance(z[:, rows], unit[:, rows])[..., None]
        return outside

    def _primal(self, x: Floats, slack: Floats, size: Floats, lost: Floats) -> Floats:
        """Compute `infeasibility` from x and the three results of `slack`."""
        form, a = self.form, x[:, : self.form.n]
        short = -slack
        short[:, : form.equalities] = np.abs(slack[:, : form.equalities])
        outside = np.maximum(short + lost, 0) / size
        for cone, rows in form.cone_rows().items():
            doubt = (lost[:, rows] / size[:, rows]).max(axis=-1)
            outside[:, rows] = (cone.distance(slack[:, rows], size[:, rows]) + doubt)[..., None]
        outside[:, self.scales.noise_rows] = 0
        below = np.maximum(-a, 0) / (
            np.abs(a) + self.scale_floor * np.minimum(self.sizes, self._span(x))
        )
        return np.hstack([outside, below])

    def slack(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Compute each row's slack b − A x, the size of its terms, and a bound on its rounding.

        Terms far above their natural size are capped in the second result. The third is the
        rounding error that the excess may have caused.
        """
        form = self.form
        counted, bound, span = np.abs(x), np.abs(form.b), self._span(x)
        lost: Floats = np.zeros((len(x), len(form.b)))
        if len(own := self._own):
            counted[:, own] = np.minimum(counted[:, own], _OVERSIZE * self._reach(x)[:, own])
            lost = np.finfo(float).eps * ((np.abs(x) - counted) @ self._entries.T)
        size, slack = bound + counted @ self._entries.T, form.b
        if self._mixed.any():
            # Whole variables are exact, so a big-M term only moves the bound of the others.
            slack = slack - (x * form.integer) @ form.A.T
            left = np.abs(slack) + (counted * ~form.integer) @ self._entries.T
            rounding = np.minimum(_EXACT_TERMS * size, _OVERSIZE * self.levels)
            size, x = np.where(self._mixed, left + rounding, size), x * ~form.integer
        size += self.scale_floor * np.minimum(self._floors, self._norms * span) + _TINY
        slack = slack - x @ form.A.T
        if self._noise.nnz:  # discount negligible terms whose coefficients may be noise
            excused = np.minimum(np.abs(x) @ self._noise.T, NEGLIGIBLE * self.levels)
            slack -= np.clip(slack, -excused, excused)
        return slack, size, lost

    def _span(self, x: Floats) -> Floats:
        """Return the largest |x_j| at each profile, which caps the floors of the denominators.

        It is huge, and so caps nothing, if nothing is allocated or the caller gave the sizes.
        """
        sold = x[:, : self.form.n].any(axis=1, keepdims=True) & (self.given is None)
        return np.where(sold, np.abs(x).max(axis=1, keepdims=True), 1 / _TINY)

    def _reach(self, x: Floats) -> Floats:
        """Estimate the range of each variable at each profile, of shape (profiles, width).

        It is the natural size, scaled up where the allocations in x show that to be too small.
        """
        found, a = self.scales, np.abs(x[:, : self.form.n])
        doubted = np.minimum(found.reach[: self.form.n], a.max(axis=1, keepdims=True, initial=0))
        stretch = (doubted / self.sizes).max(axis=1, keepdims=True, initial=1)
        beyond = (a / found.reach[: self.form.n]).max(axis=1, keepdims=True, initial=1)
        reach: Floats = np.minimum(found.sizes * stretch, found.reach) * beyond
        return reach

    @cached_property
    def _natural_cost(self) -> float:
        """The size of the cost's smallest nonzero term, with the variables at natural sizes."""
        assert self.costs
        sizes = self.scales.sizes
        u = self.costs.argument_sizes(sizes[None])
        terms = np.abs(np.append(self.costs.linear * sizes, self.costs.slopes(u) * u))
        return float(terms[terms > 0].min(initial=np.inf))

    @cached_property
    def _entries(self) -> Sparse:
        return abs(self.form.A)

    @cached_property
    def _noise(self) -> Sparse:
        """The magnitudes of the coefficients that may be rounding noise, as a sparse matrix."""
        noise = with_entries(self._entries, self._entries.data * self.form.possible_noise.entries)
        noise.eliminate_zeros()
        return noise

    @cached_property
    def _norms(self) -> Floats:
        return row_maxima(self._entries)

    @cached_property
    def _own(self) -> Ints:
        """The indices of the continuous auxiliary variables whose sizes the caller did not give.

        A solver may return needlessly large values for these, so their terms are capped.
        """
        first = self.form.n if self.given is None else len(self.given)
        return first + np.flatnonzero(~self.form.integer[first:])

    @cached_property
    def _mixed(self) -> Bools:
        """A mask of the rows that have integer variables."""
        mixed: Bools = self._entries @ self.form.integer > 0
        return mixed

    @cached_property
    def levels(self) -> Floats:
        """The natural scale of each row: its largest continuous term, at the natural sizes.

        A row with integer variables only takes its smallest coefficient.
        """
        A, sizes = self._entries, self.scales.sizes * ~self.form.integer
        real = A.data * ~self.form.possible_noise.entries
        if not self.form.integer.any():
            return row_maxima(with_entries(A, A.data * sizes[A.indices]))
        levels = row_maxima(with_entries(A, real * sizes[A.indices]))
        steps = 1 / np.maximum(row_maxima(with_entries(A, (real > 0) / A.data)), _TINY)
        return np.where((levels > 0) | ~self._mixed, levels, steps)

    @cached_property
    def _floors(self) -> Floats:
        """The natural scale of each row whose denominator needs a floor, and 0 for the others.

        A row needs one if its bound is 0 or may be noise, or if it has integer variables.
        """
        return np.where(self.form.possible_noise.bounds | self._mixed, self.levels, 0)


def _dots(rows: Floats, vector: Floats) -> Floats:
    """Compute the dot product of each row with a vector, as a column of shape (profiles, 1).

    It avoids BLAS, whose threads would compete with ours.
    """
    found: Floats = np.asanyarray(np.einsum("pi,i->p", rows, vector))[:, None]
    return found
