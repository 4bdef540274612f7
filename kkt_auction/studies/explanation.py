"""Why a flow auction came out as it did.

A bidder's budget is its ironed virtual value, and its path costs its demand times the prices of
the edges along it. It wins in full if the budget is above that cost, and nothing if it is below.

For a pooled good, an edge's price is the difference of the potentials at its ends, so all paths
cost the same. A request that sends its own good pays for the cheapest, and uses no dearer one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.mechanism.running import Awards
from kkt_auction.networks.graph import Network
from kkt_auction.networks.paths import cheapest_path_prices, potential_differences
from kkt_auction.support.arrays import Floats, Named
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import InputError
from kkt_auction.support.rendering import Summarised, Summary, Table

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.domains import Domain

_FULL = 1e-9  # an edge with less of its capacity to spare is congested
_ROUNDING = 1e-14  # of the largest load, which every other load may be out by


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Summarised):
    """Two DataFrames.

    `bidders`: source, sink, demand, bid, budget, path_price, share, payment.
    `edges`: tail, head, load, capacity, price, eta, congested. Load and price are negative against
    the edge's direction, and the capacity is the one in the load's direction. `price` is per unit
    of flow; `eta`, price times capacity, is the paper's η divided by the profile's probability.
    In multi-commodity flow nothing is negative: after the edges, each two-way edge has a second
    row for the way back. The index is the edge's number.
    """

    bidders: pd.DataFrame
    edges: pd.DataFrame

    def _summary(self) -> Summary:
        edges, congested = self.edges, self.edges["congested"]
        full = edges[congested | (edges["price"] != 0)].drop(columns="congested")
        full = full.iloc[np.argsort(-np.abs(full["eta"].to_numpy()), kind="stable")]
        if edges.duplicated(["tail", "head"]).any():  # only its number tells a parallel edge apart
            full = full.reset_index()
        idle = (
            "An idle one-way edge has a negative price where flow would gain by going against it."
        )
        return Summary(
            "Flow auction outcome",
            facts=[
                ("flow sold", float((self.bidders["demand"] * self.bidders["share"]).sum())),
                ("flow requested", float(self.bidders["demand"].sum())),
                ("payments", float(self.bidders["payment"].sum())),
                (
                    "congested edges",
                    f"{edges.index[congested].nunique():,} of {edges.index.nunique():,}",
                ),
            ],
            tables=[Table.of(frame) for frame in (self.bidders.reset_index(), full) if len(frame)],
            notes=[idle] if ((full["load"] == 0) & (full["price"] < 0)).any() else [],
        )


def network_of(domain: Domain) -> Network:
    if domain.network is None:
        raise InputError(
            "This needs a domain made by tree_flow, network_flow or multicommodity_flow alone, "
            f"and this one is {domain.description}. "
            + advice(
                python="Read the outcome's prices instead.",
                command_line="Use `kkt-auction duals` for its prices instead.",
            )
        )
    return domain.network


def explain(
    network: Network,
    names: Sequence[str],
    bids: Floats,
    outcome: Awards,
    prices: Named[Floats],
    flow: Floats,
) -> Explanation:
    import pandas as pd

    along, against = prices["capacity"], prices["reverse_capacity"]
    load: Floats
    price: Floats
    capacity: Floats
    if network.pooled:
        numbers, ends = np.arange(len(network.edges)), network.edge_ends
        load, price = flow, along - against
        capacity = np.where(load < 0, network.reverse_capacities, network.capacities)
        per_unit = potential_differences(network, price)
    else:
        arcs = network.arcs
        numbers, ends, price = arcs.edges, arcs.ends, arcs.pick(along, against)
        load = np.maximum(flow[:, numbers] * arcs.signs, 0).sum(axis=0)
        capacity = arcs.pick(network.capacities, network.reverse_capacities)
        per_unit = cheapest_path_prices(network, along, against)
    bidders = pd.DataFrame(network.requests, index=pd.Index(names, name="bidder")).assign(
        bid=bids,
        budget=outcome.weights,
        path_price=network.demands * per_unit,
        share=outcome.allocation,
        payment=outcome.payments,
    )
    pairs = [(network.nodes[tail], network.nodes[head]) for tail, head in ends.T]
    edges = pd.DataFrame(pairs, pd.Index(numbers, name="edge"), ["tail", "head"]).assign(
        load=load,
        capacity=capacity,
        price=price,
        eta=price * np.where(price * load > 0, capacity, 0) + 0.0,
        congested=(load != 0)
        & (np.abs(load) + _ROUNDING * np.abs(load).max() >= capacity * (1 - _FULL)),
    )
    return Explanation(bidders, edges)
