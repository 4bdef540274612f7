"""Recognise and solve ranking domains and public projects that a user wrote as constraints."""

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
    """Solves by sorting a ranking domain that was recognised in a user's constraints."""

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
        if self.form.width > self.n:  # the auxiliary variables must be drawn too
            return super().draw(weights, random)
        return self.ranks.draw(weights, random)


class WrittenProject(Structured):
    """Solves by the sum of the weights a public project that was recognised in a user's rows."""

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
    """Return the allocation of each of the n ranks under a ≤ each and Σa ≤ units."""
    rates, noise = units - each * np.arange(n), CANCELLED * units
    return np.where(rates <= noise, 0, np.where(rates >= each - noise, each, rates))


def position_rates(maximiser: Maximiser) -> Floats | None:
    """Return the slots' rates if a linear domain is a polytope of positions, and otherwise None.

    The domain must treat all bidders alike. It then contains that polytope if giving out the first
    k rates is feasible for each k, and lies within it if no k bidders can get more than their sum.
    """
    form, n, scaling = maximiser.form, maximiser.n, maximiser.scaling
    if n < 2 or len(maximiser.interchangeable) > 1:
        return None
    probe, falling = prober(scaling.form), np.arange(n, 0.0, -1)

    def best(weights: Floats) -> Floats:
        """Return an optimal allocation at these weights, or NaN if it fails the check."""
        found = probe(weights * scaling.unit / scaling.unit.max())
        x, z = scaling.restore(found.x[None], found.z[None] * scaling.unit.max())
        # the answer is HiGHS's, so check it
        proved = maximiser.checker.error(weights[None], x, z)[0] <= FEASIBLE
        return np.asarray(x[0, :n] if proved else np.full(n, np.nan))

    rates = best(falling)
    noise = ROUNDING * rates[0]
    drops = np.flatnonzero(np.diff(rates, append=0) < -noise) + 1
    if not len(drops) or drops[-1] * form.A.nnz > limits.POSITION_PROBE_WORK:
        return None
    rates = np.repeat([*rates[drops - 1], 0], np.diff([0, *drops, n]))
    # between these k, the maximum is concave and the rates' sum linear
    for k in sorted({1, *drops, n}):
        if not best(1.0 * (np.arange(n) < k))[:k].sum() <= rates[:k].sum() + k * noise:
            return None
    for k in range(drops[-1]):
        served = np.arange(n) < k
        if not (np.abs(best(np.where(served, falling, -1)) - rates * served) <= noise).all():
            return None
    return rates


def project_size(form: ConeForm) -> float | None:
    """Recognise a public project: return the largest common value of the variables, or None.

    The rows must allow 0 and force all variables to be equal. They do so if each variable is at
    most a weighted mean of others, and the graph of those inequalities is strongly connected.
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
