"""Two generators sell to two loads over a meshed grid, whose line from hill to town is too weak.

Allocations are in MW, and values and costs are per MWh. The numbers are invented.
"""

import cvxpy as cp
import numpy as np

import kkt_auction as ka

BUSES = ["hill", "port", "town"]
LINES = [  # from, to, relative susceptance, rating
    ("hill", "town", 1, 60),
    ("hill", "port", 1, 150),
    ("port", "town", 1, 150),
]
TRADERS = {  # bus, the most MW, prior
    "hydro": ("hill", 150, ka.Costs([10, 15, 25], [0.5, 0.3, 0.2])),
    "gas": ("port", 100, ka.Costs([30, 40, 50], [0.4, 0.4, 0.2])),
    "city": ("town", 120, ka.Prior([70, 90, 120], [0.3, 0.4, 0.3])),
    "smelter": ("port", 60, ka.Prior([35, 50, 65], [0.3, 0.4, 0.3])),
}

at = dict(zip(BUSES, np.eye(len(BUSES)), strict=True))
incidence = np.array([at[tail] - at[head] for tail, head, _, _ in LINES])
susceptance, rating = np.array([line[2:] for line in LINES]).T
# A generator feeds its bus, and a load draws on it.
draws = np.array(
    [-at[bus] if isinstance(prior, ka.Costs) else at[bus] for bus, _, prior in TRADERS.values()]
)


def grid(a):
    angle = cp.Variable(len(BUSES), name="angle")
    flow = cp.Variable(len(LINES), name="flow")
    return {
        # Raising the right side is a free MW at that bus, so this price is the bus's.
        "balance": a @ draws + incidence.T @ flow == 0,
        "physics": flow == cp.multiply(susceptance, incidence @ angle),
        "reference": angle[0] == 0,
        "rating": cp.abs(flow) <= rating,
        "size": a <= [size for _, size, _ in TRADERS.values()],
    }


priors = {name: prior for name, (_, _, prior) in TRADERS.items()}
problem = ka.Problem(priors, ka.Domain(len(TRADERS), grid), alpha=0.5)
