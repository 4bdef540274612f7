"""The data that GM1 and GM2 share, in units that suit a solver, and the limits on their size.

*Coupling* constraints, unlike the domain's, may join several profiles. Their columns are the
allocations and then the payments. The extra constraints have further columns: the expected cost of
the domain's own variables, and then any variables that they introduce.

A solver sees allocations in the domain's unit, and each bidder's payments in that unit times its
highest value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kkt_auction.bidders.priors import Prior, largest_value_scales
from kkt_auction.bidders.profiles import profile_probabilities, profile_values
from kkt_auction.cones.epigraphs import Epigraphs, epigraphs
from kkt_auction.cones.fitting import fitted_units
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import power_of_two
from kkt_auction.cones.scaling import Scaling, scaled
from kkt_auction.cones.terms import CostTerms
from kkt_auction.mechanism.rule import Rule
from kkt_auction.models.incentives import Incentives
from kkt_auction.models.matrices import Matrices
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.implied_equalities import ImpliedEqualities, implied_equalities
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, count_text, product_of_lengths
from kkt_auction.support.errors import TooLargeError, advice

#: The bytes of memory that a solver, and the certificate, need for each coefficient.
_BYTES_SOLVED, _BYTES_CHECKED = 450, 150


def require_model_size(profiles: int, per_profile: int, correlated: bool = False) -> None:
    """Refuse a model that is too large to state."""
    if profiles * per_profile > limits.MODEL_COEFFICIENTS:
        raise _too_large(profiles, f"{limits.MODEL_COEFFICIENTS:,} coefficients", correlated)


def coefficients(priors: Sequence[Prior], every_misreport: bool) -> int:
    """Estimate the number of nonzeros of the incentive rows, per profile.

    If `every_misreport` has a row, each such row has an allocation and a payment at two values.
    """
    return 10 * len(priors) + 4 * sum(map(len, priors)) * every_misreport


def require_solvable(program: FullProgram, gm2: bool, plain: bool) -> None:
    """Refuse a model that is too large to solve. `plain` is the simplex method with no extras.

    GM2 gives its solver only the domain, once for each distinct weight vector. GM1's time grows
    with the square of its size, unless it is plain and has only rows that join two profiles.
    """
    rule, matrices, form = program.rule, program.matrices, program.domain
    profiles, correlated = product_of_lengths(rule.priors), matrices.joint is not None
    rows = profiles * coefficients(rule.priors, matrices.interim and correlated)
    copies = math.prod(len(np.unique(b.net)) for b in rule.bidders) if gm2 else profiles
    domain = form.A.nnz + len(form.b)
    solved = copies * (domain + form.n) if gm2 else copies * domain + rows
    if _BYTES_SOLVED * solved + _BYTES_CHECKED * (rows + profiles * domain) > limits.MODEL_BYTES:
        raise _too_large(profiles, f"{limits.MODEL_BYTES / 1e9:g} GB to solve", correlated)
    if gm2 or (plain and not matrices.interim and program.incentives.ex_post):
        return
    misreports = sum(len(prior) ** 2 for prior in rule.priors)  # rows, and dense ones
    if correlated and matrices.interim and misreports * rows > limits.MISREPORT_WORK:
        raise _too_large(profiles, f"{limits.MISREPORT_WORK:,} steps for its misreports", True)
    most = limits.MODEL_ENTRIES if plain or matrices.interim else limits.DSIC_MODEL_ENTRIES
    if profiles * len(rule.priors) > most:
        raise _too_large(profiles, f"{most:,} allocations", correlated)


def _too_large(profiles: int, limit: str, correlated: bool) -> TooLargeError:
    instead = advice(
        python="Use problem.solve(), which reaches the same optimum profile by profile, or "
        "problem.reduced_form() for constraints across profiles.",
        command_line="Drop --model, or use coarser priors.",
    )
    return TooLargeError(
        f"A model of {count_text(profiles)} profiles would take over {limit}, which is the limit. "
        + ("Give the joint prior fewer values." if correlated else instead)
    )


def conic_form(maximiser: Maximiser) -> Epigraphs:
    """All of a domain's constraints as a cone form, with epigraph variables for a convex cost."""
    units = maximiser.scaling.units
    typical = units if maximiser.typical is None else maximiser.typical
    costs = maximiser.costs or CostTerms.of_linear(0 * units)
    return epigraphs(maximiser.full_form, costs, units, typical)


@dataclass(frozen=True, eq=False)
class FullProgram:
    """The problem over all profiles: the domain at each, the incentive rows, and the objective."""

    rule: Rule
    incentives: Incentives

    @property
    def matrices(self) -> Matrices:
        return self.incentives.matrices

    @cached_property
    def epigraphs(self) -> Epigraphs:
        return conic_form(self.rule.maximiser)

    @property
    def domain(self) -> ConeForm:
        return self.epigraphs.form

    @cached_property
    def scaling(self) -> Scaling:
        maximiser = self.rule.maximiser
        if self.domain.width == len(maximiser.scaling.units):
            return maximiser.scaling
        return scaled(self.domain, self.epigraphs.units)

    @cached_property
    def implied(self) -> ImpliedEqualities:
        """The domain's inequalities that hold with equality at every feasible point."""
        return implied_equalities(self.domain, self.scaling.units)

    @cached_property
    def probability(self) -> Floats:
        return self.incentives.probability.ravel()

    @cached_property
    def impossible(self) -> Bools:
        """A mask of the profiles to which a joint prior gives probability 0."""
        return np.asarray((self.probability == 0) & (self.matrices.joint is not None))

    @cached_property
    def weights(self) -> Floats:
        """The scale of each profile's multipliers, which is its probability.

        For an impossible profile it is the product of the marginal probabilities.
        """
        independent = profile_probabilities(self.rule.priors).ravel()
        return np.where(self.impossible, independent, self.probability)

    @cached_property
    def values(self) -> Floats:
        return profile_values([prior.values for prior in self.rule.priors])

    def with_money(self, allocation: Floats) -> Floats:
        """Return the typical magnitude of every allocation and payment, as (2, profiles, n).

        `allocation` has the magnitude of each bidder's allocation. That of its payments is this
        times its largest value.
        """
        sizes = np.stack([allocation, allocation * largest_value_scales(self.rule.priors)])
        return np.repeat(sizes[:, None], len(self.probability), axis=1)

    @cached_property
    def gradient(self) -> Floats:
        """The objective's coefficients on allocations and payments, of shape (2, profiles, n)."""
        alpha = self.rule.alpha
        on_allocation = (1 - alpha) * self.values - self.rule.cost.per_unit
        per_unit = np.stack([on_allocation, np.full(self.values.shape, alpha)])
        return np.asarray(per_unit * self.probability[:, None])

    @property
    def own_costs(self) -> Floats:
        """The cost per unit of each of the domain's variables other than the allocation."""
        return self.epigraphs.costs[self.domain.n :]

    @property
    def cost_unit(self) -> float:
        """The power of two in which a solver measures the expected cost of auxiliary variables."""
        terms = np.abs(self.own_costs) @ self.scaling.units[self.domain.n :]
        return float(power_of_two(np.asarray(terms or 1.0)))

    def coupling_scaling(self, form: ConeForm) -> Scaling:
        """Rescale a form of coupling constraints to the units that a solver sees."""
        units = np.append(self.with_money(self.scaling.unit), self.cost_unit)[: form.width]
        known = np.pad(units, (0, form.width - len(units)), constant_values=np.nan)
        return scaled(
            form, fitted_units(form, known) if form.width > len(units) else units, trim=False
        )
