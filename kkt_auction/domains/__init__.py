"""What may be allocated: `Domain` for your own constraints, and a catalogue of common ones."""

from kkt_auction.domains.catalogue import (
    bundles,
    digital_good,
    k_unit,
    knapsack,
    position,
    public_project,
    single_item,
    tender,
)
from kkt_auction.domains.domain import Domain
from kkt_auction.domains.flows import multicommodity_flow, network_flow, tree_flow

__all__ = [
    "Domain",
    "bundles",
    "digital_good",
    "k_unit",
    "knapsack",
    "multicommodity_flow",
    "network_flow",
    "position",
    "public_project",
    "single_item",
    "tender",
    "tree_flow",
]
