"""The flows that carry an allocation over a network with cycles, as a minimum-cost flow.

Many flows carry the same allocation, and a maximiser's own may go round in circles. We report the
one that travels the fewest edges. It depends on the allocation alone, and like every flow that
carries an optimal allocation, it agrees with the prices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, Readout
from kkt_auction.domains.flow_forms import commodity_form
from kkt_auction.networks.commodities import Commodity, commodities
from kkt_auction.networks.graph import Network
from kkt_auction.solvers.base import OUR_LIMIT
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import SolverError, TooLargeError
from kkt_auction.support.tolerances import FEASIBLE, SUM_ERROR
from kkt_auction.support.work import track

#: Lengths differ by up to this, so that one flow is the shortest whatever the solver.
_PERTURBATION = 1e-3
_SLACKS = (0, 1e-12, 1e-9, 1e-7)  # of a demand: rounding can put an allocation just outside


@dataclass(frozen=True, eq=False)
class Routed(Readout):
    """A variable that is not linear in x. It reads the allocation, which `route` turns into flows.

    As a readout it stays with the rows through `&` and `indivisible()`.
    """

    network: Network = field(kw_only=True)


def with_routed_flow(form: ConeForm, network: Network) -> ConeForm:
    allocation = sp.eye_array(form.n, form.width, format="csr")
    return replace(form, variables={"flow": Routed(allocation, (form.n,), network=network)})


def route(network: Network, allocation: Floats) -> Floats:
    """Signed flows of `network.flow_shape`, for one allocation or for each of a batch."""
    batch, n = np.atleast_2d(allocation), len(network.requests)
    entries = len(batch) * math.prod(network.flow_shape)
    if entries > limits.TABLE_ENTRIES:
        raise TooLargeError(
            f"The flows of {len(batch):,} profiles have {entries:,} entries, and the limit is "
            f"{limits.TABLE_ENTRIES:,}. Run fewer profiles at a time."
        )
    goods, arcs, demands = commodities(network), network.arcs, network.demands
    form = commodity_form(network, goods)
    # With amounts in place of shares, one unit suits every column.
    per_amount = sp.diags_array(np.r_[1 / demands, np.ones(form.width - n)])
    form = replace(form, A=sp.csr_array(form.A @ per_amount))
    to_edges = sp.csr_array((arcs.signs, (np.arange(len(arcs.edges)), arcs.edges)))
    distinct, inverse = np.unique(batch, axis=0, return_inverse=True)
    flows = np.zeros((len(distinct), *network.flow_shape))
    for flow, shares in track(zip(flows, distinct, strict=True), len(distinct), "Routing"):
        if shares.any():
            x = _shortest(form, shares * demands, network.shares * demands)
            flow[:] = x[n:] @ to_edges if network.pooled else _by_request(goods, x, to_edges)
    return flows[inverse.reshape(allocation.shape[:-1])] + 0.0


def _shortest(form: ConeForm, amounts: Floats, demands: Floats) -> Floats:
    """The amounts, and then the flows that carry them. The answer is checked."""
    n, most = form.n, amounts.max()
    unit = 2.0 ** np.round(np.log2(most) - 10)  # HiGHS's tolerance is then near our rounding
    program = LinearProgram(replace(form, b=form.b / unit))
    lengths = np.r_[
        np.zeros(n), 1 + _PERTURBATION * np.random.default_rng(0).random(form.width - n)
    ]
    for slack in _SLACKS:
        room = slack * demands * (amounts > 0)
        low, high = np.maximum(amounts - room, 0), np.minimum(amounts + room, demands)
        program.set_bounds(np.arange(n), low / unit, high / unit)
        if program.maximise(-lengths) != "kOptimal":
            continue
        x: Floats = program.solution()[0] * unit
        x[x < SUM_ERROR * most] = 0
        excess = form.A @ x - form.b
        excess[: form.equalities] = np.abs(excess[: form.equalities])
        if (excess <= FEASIBLE * (abs(form.A) @ x) + 100 * SUM_ERROR * most).all():
            return x
    raise SolverError(f"No flow that carries this allocation passed our checks. {OUR_LIMIT}")


def _by_request(goods: Sequence[Commodity], x: Floats, to_edges: sp.csr_array) -> Floats:
    n = goods[0].delivery.shape[1]
    amounts, *parts = np.split(x, n + np.cumsum([0, *(len(good.arcs) for good in goods[:-1])]))
    flows = np.zeros((n, to_edges.shape[1]))
    for good, flow in zip(goods, parts, strict=True):
        if flow.any():
            flows[good.requests] = good.by_request(flow, amounts) @ to_edges[good.arcs]
    return flows
