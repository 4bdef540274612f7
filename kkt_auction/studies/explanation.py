"""Why a flow auction came out as it did.

A bidder's budget is its ironed virtual value, and its path costs its demand times the prices of
the edges along it. It wins in full if the budget is above that cost, and nothing if it is below.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kkt_auction.mechanism.running import Awards
from kkt_auction.networks.tree import TreeNetwork
from kkt_auction.support.arrays import Floats, Named
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import InputError
from kkt_auction.support.rendering import Summarised, Summary, Table

if TYPE_CHECKING:
    import pandas as pd

    from kkt_auction.domains import Domain

_FULL = 1e-9  # an edge with less of its capacity to spare is congested


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Summarised):
    """Two DataFrames.

    `bidders`: source, sink, demand, bid, budget, path_price, share, payment.
    `edges`: tail, head, load, capacity, price, eta, congested. Load and price are negative against
    the edge's direction, and the capacity is the one in the load's direction. `price` is per unit
    of flow; `eta`, price times capacity, is the paper's η divided by the profile's probability.
    """

    bidders: pd.DataFrame
    edges: pd.DataFrame

    def _summary(self) -> Summary:
        full = self.edges[self.edges["congested"]].drop(columns="congested")
        full = full.iloc[np.argsort(-np.abs(full["eta"].to_numpy()), kind="stable")]
        return Summary(
            "Flow auction outcome",
            facts=[
                ("flow sold", float((self.bidders["demand"] * self.bidders["share"]).sum())),
                ("flow requested", float(self.bidders["demand"].sum())),
                ("payments", float(self.bidders["payment"].sum())),
                ("congested edges", f"{len(full):,} of {len(self.edges):,}"),
            ],
            tables=[Table.of(frame) for frame in (self.bidders.reset_index(), full) if len(frame)],
        )


def network_of(domain: Domain) -> TreeNetwork:
    if domain.network is None:
        raise InputError(
            f"This needs a domain made by tree_flow alone, and this one is {domain.description}. "
            + advice(
                python="Read the outcome's prices instead.",
                command_line="Use `kkt-auction duals` for its prices instead.",
            )
        )
    return domain.network


def explain(
    network: TreeNetwork, names: Sequence[str], bids: Floats, outcome: Awards, prices: Named[Floats]
) -> Explanation:
    import pandas as pd

    price = prices["capacity"] - prices["reverse_capacity"]
    load = network.paths @ (network.demands * outcome.allocation)
    capacity = np.where(load < 0, network.reverse_capacities, network.capacities)
    bidders = pd.DataFrame(network.requests, index=pd.Index(names, name="bidder")).assign(
        bid=bids,
        budget=outcome.weights,
        path_price=network.demands * (network.paths.T @ price),
        share=outcome.allocation,
        payment=outcome.payments,
    )
    edges = pd.DataFrame([edge[:2] for edge in network.edges], columns=["tail", "head"]).assign(
        load=load,
        capacity=capacity,
        price=price,
        eta=price * np.where(price == 0, 0, capacity),
        congested=np.abs(load) >= capacity * (1 - _FULL),
    )
    return Explanation(bidders, edges)
