"""Solve separable resource allocation problems by Newton's method on the dual.

Each bidder has one smooth term, and only a few rows couple the bidders. Given the multipliers λ of
those rows, each share has a closed form. So a solve is Newton's method in λ alone, started from the
multipliers of the original profile. Each answer is stationary by construction, and is kept only if
it is feasible and satisfies complementary slackness.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.cost import terms_of_rows
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Checker
from kkt_auction.cones.terms import CostTerms, Function
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse
from kkt_auction.support.tolerances import CANCELLED, LAST_BITS

_NEWTON_STEPS = 12


@dataclass(frozen=True, eq=False)
class Separable:
    """A separable program: max w·a − cost·f(u) subject to linear·a + curved·f(u) ≤ bounds.

    Here u = factors * a + offsets and f apply entry by entry, and 0 ≤ a ≤ upper.
    """

    function: Function
    factors: Floats
    offsets: Floats
    upper: Floats  # the upper bound of each allocation
    cost: Floats
    rows: Ints  # the indices of the coupling rows in the form
    equalities: int
    linear: Floats
    curved: Floats
    bounds: Floats

    @np.errstate(all="ignore")
    def shares(self, weights: Floats, prices: Floats, bidders: Ints) -> Floats:
        """Return the optimal share of `bidders[q]` at `weights[q]`, by Newton's method on the dual.

        It starts from the multipliers `prices[q]`. The share is NaN if it does not converge.
        """
        f, found, rows = self.function, np.full(len(weights), np.nan), np.arange(len(weights))
        ends = np.stack([self.offsets, self.offsets + self.factors * self.upper])
        least, most = np.sort(f.slope(ends), axis=0)
        weights, signed = weights / self.factors, self.rows >= self.equalities
        linear = self.linear / self.factors  # from here on the variable is u, not a
        bounds, identity = self.bounds + linear @ self.offsets, np.eye(len(self.rows))
        for _ in range(_NEWTON_STEPS):
            scale = self.cost + np.einsum("qk,ki->qi", prices, self.curved)
            wanted = weights - np.einsum("qk,ki->qi", prices, linear) if linear.any() else weights
            slopes = np.clip(wanted := wanted / scale, least, most)
            u = f.argument(slopes)
            values = f.value(u)
            used = np.einsum("qi,ki->qk", values, self.curved), np.einsum("qi,ki->qk", u, linear)
            excess, size = sum(used) - bounds, np.abs([*used]).sum(axis=0) + np.abs(bounds)
            binding = ~signed | (prices > 0) | (excess > 0)
            done = (np.abs(excess) * binding <= CANCELLED * size).all(axis=1)
            at = np.flatnonzero(done), (own := bidders[rows[done]])
            share = np.clip((u[at] - self.offsets[own]) / self.factors[own], 0, self.upper[own])
            on_end = slopes[at] == f.slope(ends)[:, own]
            found[rows[done]] = np.select([*on_end], [0.0, self.upper[own]], share)
            if not (going := ~done & np.isfinite(excess).all(axis=1)).any():
                break
            give = (slopes == wanted) / (scale * f.curvature(u))
            normals = linear + self.curved * slopes[:, None]
            hessian = np.einsum("qki,qli->qkl", normals * give[:, None], normals)
            hessian = np.where(binding[:, :, None] & binding[:, None], hessian, identity)
            going &= np.abs(np.linalg.det(hessian)) > 0
            step = np.linalg.solve(hessian[going], (excess * binding)[going, :, None])[..., 0]
            rows, weights, prices = rows[going], weights[going], prices[going] + step
            prices = np.where(signed, np.maximum(prices, 0), prices)
        return found


def separable(checker: Checker) -> Separable | None:
    """Recognise a domain and cost as a `Separable` program, or return None.

    Each bidder must have one term of the same function. Each auxiliary variable must be either the
    epigraph variable of terms, or the argument of one.
    """
    form, n = checker.denoised, checker.form.n
    costs = checker.costs or CostTerms.of_linear(np.zeros(form.width))
    if (read := _cone_terms(form)) is None:
        return None
    in_cones, owners, constants = read
    terms, is_epigraph = costs + in_cones, np.bincount(owners, minlength=form.width) > 0
    if len(terms.c) != n or len(terms.groups) != 1 or (np.diff(terms.L.indptr) != 1).any():
        return None
    if (found := _arguments(form, terms, is_epigraph)) is None:
        return None
    # Now x = constants + along·a + stands·f(u).
    along, constants = found[0], constants + found[1]
    L, first = sp.csr_array(terms.L @ along), len(costs.c)
    if L.nnz != n or len(np.unique(L.indices)) != n:
        return None
    stands = sp.csr_array((in_cones.c, (owners, L.indices[first:])), (form.width, n))
    A, order = form.A[: form.linear_rows], np.argsort(L.indices)
    linear, curved, bounds = A @ along, A @ stands, form.b[: A.shape[0]] - A @ constants
    coupling = ((abs(linear) + abs(curved)) > 0).sum(axis=1) > 1
    rows, on_epigraphs = np.flatnonzero(coupling), A[:, is_epigraph]
    # An epigraph constraint is tight at the optimum only if nothing gains from raising its
    # variable.
    if len(rows) > limits.COUPLING_ROWS or (on_epigraphs[rows].data < 0).any():
        return None
    if not coupling[: form.equalities].all() or on_epigraphs[: form.equalities].nnz:
        return None
    if (costs.linear < 0).any() or costs.linear[~is_epigraph].any():
        return None
    whole = Separable(
        function=terms.functions[0],
        factors=L.data[order],
        offsets=(terms.d + terms.L @ constants)[order],
        upper=np.minimum(checker.bounds[1], checker.scales.extent[0])[:n],
        cost=np.bincount(L.indices[:first], costs.c, n) + costs.linear @ stands,
        rows=rows,
        equalities=form.equalities,
        linear=linear[rows].toarray(),
        curved=curved[rows].toarray(),
        bounds=bounds[rows],
    )
    own = linear[~coupling], curved[~coupling], bounds[~coupling]
    return _within(whole, *own)


@np.errstate(all="ignore")
def _within(found: Separable, linear: Sparse, curved: Sparse, bounds: Floats) -> Separable | None:
    """Turn the rows that involve a single bidder into upper bounds on its share, by bisection.

    The result is None unless each such row holds at 0 and is monotone, and all shares are bounded.
    """
    f, bidder = found.function, (abs(linear) + abs(curved)).argmax(axis=1)
    factors, offsets, high = found.factors[bidder], found.offsets[bidder], found.upper[bidder]
    along, stands, low = linear.sum(axis=1), curved.sum(axis=1), 0 * high

    def holds(a: Floats) -> Bools:
        terms = along * a, np.where(stands, stands * f.value(offsets + factors * a), 0), -bounds
        return np.asarray(sum(terms) <= LAST_BITS * np.abs(terms).sum(axis=0))

    slopes = [along + stands * factors * f.slope(offsets + factors * a) for a in (low, high)]
    if not (
        np.isfinite(found.upper).all() and holds(low).all() and np.all(np.prod(slopes, 0) >= 0)
    ):
        return None
    low, upper = np.where(holds(high), high, low), found.upper.copy()
    for _ in range(np.finfo(float).nmant):
        middle = (low + high) / 2
        low, high = np.where(holds(middle), [middle, high], [low, middle])
    np.minimum.at(upper, bidder, low)
    return replace(found, upper=upper)


def _arguments(
    form: ConeForm, terms: CostTerms, is_epigraph: Bools
) -> tuple[Sparse, Floats] | None:
    """Express the variables other than epigraph variables as a matrix times a, plus constants.

    In a ≤ log(1 + p), cvxpy puts a variable between the two sides. It appears in one linear row,
    with one bidder, and the term makes that row tight. If a variable is not so, return None.
    """
    n, own = form.n, np.flatnonzero(~is_epigraph)[form.n :]
    entries = sp.csc_array(form.A[: form.linear_rows][:, own])
    rows, partners = entries.indices, sp.csr_array(form.A[entries.indices][:, :n])
    if any((np.diff(matrix.indptr) != 1).any() for matrix in (entries, partners)):
        return None
    pushes = (terms.c @ terms.L)[own] * (terms.functions[0].kind in ("exp", "log"))
    if (np.diff(form.A.indptr)[rows] != 2).any() or (pushes * entries.data >= 0).any():
        return None
    places = np.append(np.arange(n), own), np.append(np.arange(n), partners.indices)
    along = sp.csr_array(
        (np.append(np.ones(n), -partners.data / entries.data), places), (form.width, n)
    )
    return along, np.bincount(own, form.b[rows] / entries.data, form.width).astype(float)


def _cone_terms(form: ConeForm) -> tuple[CostTerms, Ints, Floats] | None:
    """Read each cone as an epigraph: a lower bound on one auxiliary variable by smooth terms.

    Return the terms, the epigraph variable of each, and the constant to add to each variable. The
    result is None if some cone is not of this form.
    """
    A, counts, constants = form.A, np.diff(form.A.indptr), np.zeros(form.width)
    alone = np.bincount(A[form.linear_rows :].indices, minlength=form.width) == 1
    found, owners, stop = [], [], form.linear_rows
    for cone in form.cones:
        start, stop = stop, stop + cone.size
        known = np.where(counts[start:stop] == 0, form.b[start:stop], np.nan)
        for row in (row for row in range(start, min(start + 3, stop)) if counts[row] == 1):
            column, entry = A.indices[A.indptr[row]], A.data[A.indptr[row]]
            read = cone.cost_terms(row - start, -1 / entry, known)
            if read and column >= form.n and alone[column]:
                found += [term._replace(row=start + term.row) for term in read]
                owners += [column] * len(read)
                constants[column] = form.b[row] / entry
                break
        else:
            return None
    return terms_of_rows(form, np.zeros(form.width), found), np.array(owners, np.int64), constants
