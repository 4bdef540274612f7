"""Flow on a network with cycles, where a request may split over several paths.

The domain has variables of its own: each bidder's flow on each edge. It is what
`domains.multicommodity_flow` builds, written out as a start for variants. The numbers are invented.
"""

import cvxpy as cp
import networkx as nx
import numpy as np

import kkt_auction as ka

EDGES = [
    ("port", "north", 3),
    ("port", "south", 2),
    ("north", "south", 1),
    ("north", "city", 2),
    ("south", "city", 2),
]
REQUESTS = {
    "utility": ("port", "city", 4),
    "plant": ("port", "south", 2),
    "trader": ("north", "city", 2),
}

graph = nx.DiGraph()
graph.add_weighted_edges_from(EDGES, weight="capacity")
inflow = nx.incidence_matrix(graph, edgelist=[edge[:2] for edge in EDGES], oriented=True)
delivery = np.array(
    [
        [demand * ((node == sink) - (node == source)) for source, sink, demand in REQUESTS.values()]
        for node in graph
    ]
)


def constraints(a):
    flow = cp.Variable((len(EDGES), len(REQUESTS)), nonneg=True)
    return {
        "balance": inflow @ flow == delivery @ cp.diag(a),
        "capacity": cp.sum(flow, axis=1) <= np.array([edge[2] for edge in EDGES]),
        "demand": a <= 1,
    }


priors = {
    "utility": ka.Prior([8, 12, 20], [0.5, 0.3, 0.2]),
    "plant": ka.Prior([3, 4, 5, 8], [0.5, 0.05, 0.3, 0.15]),
    "trader": ka.Prior([2, 6, 9], [0.4, 0.4, 0.2]),
}
problem = ka.Problem(priors, ka.Domain(len(REQUESTS), constraints))
