"""One outcome with all payments on a tree, against warm-started HiGHS. The priors are synthetic."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse as sp

import kkt_auction as ka
from benchmarks.harness import Rows, by_highs, timed
from kkt_auction.bidders.priors import draw_bids
from kkt_auction.domains.domain import region_of
from kkt_auction.support.arrays import Floats

VALUES = 20
LOAD_SCALE = 16
Network = tuple[list[tuple[int, int, float]], list[tuple[int, int, float]]]


def feeder(folder: Path) -> Network:
    def columns(part: str, *names: str) -> Floats:
        table = ka.read_table(folder / f"case533mt_hi_{part}.csv", names)
        return np.column_stack([table.numbers(name) for name in names])

    graph = nx.Graph()
    for tail, head, rating, status in columns("branch", "fbus", "tbus", "rateA", "status"):
        if status == 1:
            graph.add_edge(int(tail), int(head), rating=rating)
    edges = [(tail, head, graph[tail][head]["rating"]) for tail, head in nx.bfs_edges(graph, 1)]
    loads = columns("bus", "bus_i", "Pd")
    return edges, [(1, int(bus), LOAD_SCALE * load) for bus, load in loads if load > 0]


def random_tree(nodes: int) -> Network:
    """A load at every node, and about a tenth of the lines too small for what lies beyond them."""
    random = np.random.default_rng(0)
    parents = [0, *(int(random.integers(node // 2, node)) for node in range(1, nodes))]
    demands = random.lognormal(0, 1, nodes)
    beyond = demands.copy()
    for node in range(nodes - 1, 0, -1):
        beyond[parents[node]] += beyond[node]
    capacities = beyond * np.where(random.random(nodes) < 0.1, random.uniform(0.3, 0.7, nodes), 2)
    edges = [(parents[node], node, capacities[node]) for node in range(1, nodes)]
    return edges, [(0, node, demands[node]) for node in range(1, nodes)]


def compare(name: str, network: Network) -> str:
    random = np.random.default_rng(0)
    priors = [
        ka.Prior(
            demand * random.uniform(20, 60) * np.linspace(1, 3, VALUES), np.full(VALUES, 1 / VALUES)
        )
        for *_, demand in network[1]
    ]
    auction = ka.Problem(priors, ka.domains.tree_flow(*network)).solve()
    bids = draw_bids(priors, 1, seed=0)[0]
    binding = np.count_nonzero(auction.run(bids).prices["capacity"])
    seconds, outcome = timed(partial(auction.run, bids), repeats=3)
    checking, certificate = timed(partial(auction.verify, bids))
    assert certificate.ok
    tree = region_of(auction.problem.domain).network
    loads, n = sp.csr_array(tree.paths * tree.demands), len(bids)
    rows = Rows(
        loads, (np.full(loads.shape[0], -np.inf), tree.capacities), (np.zeros(n), np.ones(n))
    )
    peer, payments = timed(partial(by_highs, rows, auction, bids))
    np.testing.assert_allclose(outcome.payments, payments, atol=1e-6 * payments.max())
    return (
        f"{name}, {len(bids):,} bidders, {binding} lines bind: {seconds:.3f} s; warm highspy "
        f"{peer:.2f} s; {peer / seconds:.0f}× faster; verify {checking / seconds:.1f}× run"
    )


def run(data: Path | None) -> Iterator[str]:
    if data is None:
        yield "533-bus feeder: skipped, for want of --data"
    else:
        yield compare(f"533-bus feeder at {LOAD_SCALE}× load", feeder(data / "feeder"))
    for nodes in (533, 5_330):
        yield compare(f"random tree of {nodes:,} nodes", random_tree(nodes))
