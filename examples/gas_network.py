"""Sell the capacity of a GasLib network, and draw one certified outcome.

    python examples/gas_network.py GasLib-134-v2.net 2012-02-09.scn --multiplier 3 -o flows.png

GasLib holds no prices, so the priors here are synthetic: per unit of flow, every shipper's value
is equally likely to be any of 10, 11, …, 29.
"""

import argparse

import numpy as np

import kkt_auction as ka

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("network")
parser.add_argument("nomination")
parser.add_argument("--multiplier", type=float, default=1, help="scales every demand")
parser.add_argument("-o", "--output", help="where to save the picture")
arguments = parser.parse_args()

per_unit = np.arange(10, 30)
try:
    gas = ka.read_gaslib(arguments.network, arguments.nomination, multiplier=arguments.multiplier)
    priors = [ka.Prior(per_unit * request.demand, np.full(20, 0.05)) for request in gas.requests]
    auction = ka.Problem(priors, gas.domain()).solve()
except ka.AuctionError as error:
    parser.exit(2, f"error: {error}\n")

random = np.random.default_rng(0)
outcome = auction.run([random.choice(prior.values) for prior in priors])
print("The priors are synthetic.", outcome.explain(), auction.verify(outcome.bids), sep="\n\n")
print(f"\n{auction.estimate(10_000)}")
if arguments.output:
    ka.plots.network(outcome).figure.savefig(arguments.output, dpi=150, bbox_inches="tight")
