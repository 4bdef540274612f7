"""Trace the revenue-welfare frontier, and draw it beside the ironing behind it.

python examples/trade_off.py docs/trade-off.png
"""

import sys
from pathlib import Path

from matplotlib import pyplot

import kkt_auction as ka

problem = ka.load_problem(Path(__file__).parent.parent / "problems" / "heat_limit.py")
frontier, auction = problem.frontier(), problem.solve()
print(frontier, auction.compare(), problem.with_revenue_floor(5.0), sep="\n\n")

figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
ka.plots.ironing(auction, "mill", axes[0])
ka.plots.allocation_map(auction, "mill", "smelter", axes[1])
ka.plots.frontier(frontier, axes[2])
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
