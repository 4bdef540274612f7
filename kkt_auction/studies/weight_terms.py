"""Each bidder's weight, split by stationarity:  w_i = Σ_r A_ri z_r + ∂C/∂a_i − κ_i.

A row counts for the constraint that it was compiled from. The rows that cvxpy adds, such as the
cone behind a norm, have no name. They count for whatever prices their auxiliary variables, and
where constraints or the cost share such an expression, for each in proportion.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import components
from kkt_auction.cones.top_sums import TopSumChecker
from kkt_auction.domains.routing import Routed
from kkt_auction.solvers.base import Maximiser
from kkt_auction.solvers.shares import penalised
from kkt_auction.support.arrays import Floats


def split_weights(maximiser: Maximiser, given: Floats) -> tuple[Floats, Floats]:
    """`weight_terms` and κ at one profile of weights, which are −∞ for those who abstain."""
    weights, maximiser = penalised(maximiser, given[None]), maximiser.general
    x, z = maximiser.solve(weights)
    kappa = maximiser.checker.kappa(weights, x, z)[0]
    if isinstance(maximiser.checker, TopSumChecker):  # its one constraint has no rows written out
        return np.pad(weights + kappa, ((0, 2), (0, 0))), kappa
    marginal = maximiser.costs.gradient(x)[0][0] if maximiser.costs else 0 * x[0]
    return weight_terms(maximiser.form, z[0], marginal), kappa


def weight_terms(form: ConeForm, z: Floats, marginal: Floats) -> Floats:
    """(names + 2, n): by named constraint, then the cost, then rows that belong to neither.

    `marginal` is the cost's gradient in all variables. What is left of each weight is −κ.
    """
    count, height = len(form.named), len(form.b)
    owner = np.full(height, -1.0)
    for k, price in enumerate(form.named.values()):
        owner[price.matrix.indices] = k
    owner = form.pool_cones(owner).astype(int)
    named, free = np.flatnonzero(owner >= 0), np.flatnonzero(owner < 0)
    by_name = sp.csr_array((z[named], (owner[named], named)), (count, height)) @ form.A
    by_name = sp.csr_array(sp.vstack([by_name, sp.csr_array(marginal[None])]))

    # Rows with no name hang together by their cones and by auxiliary variables.
    auxiliary = ~form.named_columns & ~form.unnamed_columns
    links = sp.hstack([abs(form.A[:, auxiliary]), form.cone_links], format="csr")[free]
    group = components(links)
    members = sp.eye_array(group.max(initial=-1) + 1, format="csr")[group]
    pressure = (
        abs(by_name[:, auxiliary]) @ members[len(free) : len(free) + auxiliary.sum()]
    ).toarray()
    names = list(form.named)
    if any(isinstance(variable, Routed) for variable in form.variables.values()):
        # Potentials price a whole path at once, whichever way it crosses each edge.
        along, against = map(names.index, ("capacity", "reverse_capacity"))
        pressure[along], pressure[against] = pressure[along] + pressure[against], 0
    total = pressure.sum(axis=0)
    shares = np.vstack([pressure / np.where(total > 0, total, 1), total == 0])
    borne = members[: len(free)].T @ (sp.diags_array(z[free]) @ form.A[free][:, : form.n])
    return np.asarray(shares @ borne + np.pad(by_name[:, : form.n].toarray(), ((0, 1), (0, 0))))
