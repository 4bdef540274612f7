"""Ranking domains and public projects that were written as rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Effort, Maximiser
from kkt_auction.solvers.catalogue import Project
from kkt_auction.solvers.ranking import Margins, Ranks
from kkt_auction.solvers.structure.base import Build, Structured
from kkt_auction.solvers.structure.margins import written_margins
from kkt_auction.solvers.units import prober
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.tolerances import CANCELLED, FEASIBLE, ROUNDING, SUM_ERROR


class WrittenRanking(Structured):
    """Sorts by the `ranks` that were recognised in a user's rows."""

    method = "sorting"
    structure = "the rows are those of a ranking domain"
    ranks: Ranks

    def __init__(self, form: ConeForm, general: Build, ranks: Ranks) -> None:
        self._written_as(form, None, general)
        self.rank_by(ranks)

    @property
    def unit(self) -> Floats:
        return np.full(self.n, self.ranks.rates[0] or 1)

    @cached_property
    def margins(self) -> Margins | None:
        return written_margins(self.form, self.ranks)

    def allocate(self, weights: Floats) -> Floats:
        return self.ranks.allocate(weights)

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        if self.form.width > self.n:  # the domain's own variables must be drawn too
            return super().draw(weights, random)
        return self.ranks.draw(weights, random)


class WrittenProject(Structured):
    """A public project that was recognised in a user's rows and cost."""

    method = "sum"
    shares_ties = True
    structure = "the rows are those of a public project"

    def __init__(
        self, form: ConeForm, costs: CostTerms | None, general: Build, size: float
    ) -> None:
        self._written_as(form, costs, general)
        self.project = Project(size, float(costs.linear.sum()) if costs else 0.0)
        self.effort = Effort.of(form.n, 1e-7 + 2e-8 * form.n)

    @cached_property
    def interchangeable(self) -> list[Ints]:
        return [np.arange(self.n)]

    @property
    def unit(self) -> Floats:
        return np.full(self.n, self.project.size)

    @property
    def column_units(self) -> Floats:
        return np.full(self.form.width, self.project.size)

    def optimum(self, weights: Floats) -> Floats:
        return self.allocate(weights)[:, :1].repeat(self.form.width, axis=1)

    def allocate(self, weights: Floats) -> Floats:
        return self.project.allocate(weights)


def units_rates(n: int, each: float, units: float) -> Floats:
    """What each rank gets under a ≤ each and Σa ≤ units."""
    rates, noise = units - each * np.arange(n), CANCELLED * units
    return np.where(rates <= noise, 0, np.where(rates >= each - noise, each, rates))


def position_rates(maximiser: Maximiser) -> Floats | None:
    """The rates, if a linear domain is the positions' polytope, however that was written.

    The domain must treat all bidders alike. It then holds that polytope if it holds the first k
    rates for each k, and lies within it if no k bidders can get more than those.
    """
    form, n, scaling = maximiser.form, maximiser.n, maximiser.scaling
    if n < 2 or len(maximiser.interchangeable) > 1:
        return None
    probe, falling = prober(scaling.form), np.arange(n, 0.0, -1)

    def best(weights: Floats) -> Floats:
        found = probe(weights * scaling.unit / scaling.unit.max())
        x, z = scaling.restore(found.x[None], found.z[None] * scaling.unit.max())
        proved = maximiser.checker.error(weights[None], x, z)[0] <= FEASIBLE  # HiGHS solved it
        return np.asarray(x[0, :n] if proved else np.full(n, np.nan))

    rates = best(falling)
    noise = ROUNDING * rates[0]
    drops = np.flatnonzero(np.diff(rates, append=0) < -noise) + 1
    if not len(drops) or drops[-1] * form.A.nnz > limits.POSITION_PROBE_WORK:
        return None
    rates = np.repeat([*rates[drops - 1], 0], np.diff([0, *drops, n]))
    for k in sorted({1, *drops, n}):  # between these, the most is concave and the sums are linear
        if not best(1.0 * (np.arange(n) < k))[:k].sum() <= rates[:k].sum() + k * noise:
            return None
    for k in range(drops[-1]):
        served = np.arange(n) < k
        if not (np.abs(best(np.where(served, falling, -1)) - rates * served) <= noise).all():
            return None
    return rates


def project_size(form: ConeForm) -> float | None:
    """If the rows make all variables equal, and they can be 0: the most that they can be.

    They are equal if each is at most a mean of others, which lead on to all the rest.
    """
    from scipy.sparse.csgraph import connected_components

    if form.cones or form.n < 2:
        return None
    A = sp.csr_array(sp.vstack([form.A, -form.A[: form.equalities]]))
    b, sums = np.append(form.b, -form.b[: form.equalities]), A.sum(axis=1)
    sums[np.abs(sums) <= SUM_ERROR * abs(A).sum(axis=1)] = 0
    means = A[(sums == 0) & (b == 0) & ((A > 0).sum(axis=1) == 1)]
    links = sp.csr_array(means.maximum(0).T @ (-means).maximum(0))
    size = float((b[sums > 0] / sums[sums > 0]).min(initial=np.inf))
    equal = connected_components(links, connection="strong")[0] == 1
    return size if equal and (b >= 0).all() and 0 < size < np.inf else None
