"""Sell power on a meshed grid, and read off the dispatch and the price at each bus."""

import cvxpy as cp
import numpy as np
import pandas as pd

import kkt_auction as ka

# An invented grid, in MW. Power divides over the loops by the lines' susceptances.
buses = ["dam", "coast", "port", "mill", "town"]
lines = [  # from, to, MW per radian, rating
    ("dam", "port", 3500, 400),
    ("dam", "town", 3300, 120),
    ("coast", "port", 9000, 300),
    ("port", "mill", 3400, 150),
    ("mill", "town", 3400, 240),
    ("coast", "town", 1500, 100),
]
plants = {"dam": 380, "coast": 200}
demands = {"port": 300, "mill": 260, "town": 180}

at = dict(zip(buses, np.eye(len(buses)), strict=True))
incidence = np.array([at[tail] - at[head] for tail, head, _, _ in lines])
susceptance, rating = np.array([line[2:] for line in lines]).T


def grid(a):
    dispatch = cp.Variable(len(plants), name="dispatch", bounds=[0, np.array([*plants.values()])])
    angle = cp.Variable(len(buses), name="angle")
    flow = cp.multiply(susceptance, incidence @ angle)
    drawn = a @ np.array([at[bus] for bus in demands])
    fed = dispatch @ np.array([at[bus] for bus in plants])
    return {
        # Raising the right side is a free MW at that bus, so this price is the bus's.
        "balance": drawn + incidence.T @ flow == fed,
        "reference": angle[0] == 0,
        "rating": cp.abs(flow) <= rating,
        "demand": a <= list(demands.values()),
    }


prior = ka.Prior([40, 55, 70, 90], [0.3, 0.3, 0.25, 0.15])  # $ per MWh
auction = ka.Problem(dict.fromkeys(demands, prior), ka.Domain(len(demands), grid), 0).solve()
outcome = auction.run({"port": 55, "mill": 90, "town": 70})
print(outcome, end="\n\n")
by_bus = {
    "dispatch, MW": dict(zip(plants, outcome.variables["dispatch"], strict=True)),
    "sold, MW": dict(zip(demands, outcome.allocation, strict=True)),
    "price, $/MWh": dict(zip(buses, outcome.prices["balance"], strict=True)),
}
print(pd.DataFrame(by_bus, index=buses).fillna(0).round(2), end="\n\n")
print(auction.verify())
