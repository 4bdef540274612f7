"""A tender of 60 projects, from the buyer's priors to published rules, and then to the awards.

Usage: python examples/tender_rules.py [folder]

The folder gets rules.json, the bidders' page rules.html, asks.csv and awards.csv. Without one, they
go to a temporary folder. All numbers are made up.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import stats

import kkt_auction as ka

# Money is in thousands of euros a year, and an ask is for a whole project.
MEDIAN_COST = {"solar": 60, "wind": 95, "biogas": 140}  # of one MW
SIZES = {"solar": [7, 15, 28], "wind": [21, 36, 55], "biogas": [2, 5, 9]}  # MW
BANDS = {"solar": 50, "wind": 120, "biogas": 10}  # the least MW to buy
REGIONS = {"north": 100, "east": 80, "south": 80, "west": 60}  # the most MW that the grid takes
TARGET, WORTH = 300, 75  # the most MW to buy, and what one is worth to the buyer

random = np.random.default_rng(1)
bands, regions = np.repeat(list(BANDS), 20), random.choice(list(REGIONS), 60)
sizes = np.array([random.choice(SIZES[band]) for band in bands])
names = [f"{band} {k % 20 + 1}" for k, band in enumerate(bands)]
kinds = list(zip(bands, sizes, strict=True))
laws = {(band, size): stats.lognorm(0.2, scale=MEDIAN_COST[band] * size) for band, size in kinds}


def constraints(a):
    power = cp.multiply(sizes, a)
    return {
        "one project each": a <= 1,
        "target (MW)": cp.sum(power) <= TARGET,
        **{f"{name} band (MW)": cp.sum(power[bands == name]) >= mw for name, mw in BANDS.items()},
        **{
            f"{name} grid (MW)": cp.sum(power[regions == name]) <= mw
            for name, mw in REGIONS.items()
        },
    }


def publish(folder):
    """Design the tender. Its priors stay here: only scores and constraints are written."""
    priors = {kind: ka.Costs.from_distribution(law, tick=1) for kind, law in laws.items()}
    sellers = {name: priors[kind] for name, kind in zip(names, kinds, strict=True)}
    domain = ka.Domain(60, constraints).with_cost(-WORTH * sizes).indivisible()
    auction = ka.Problem(sellers, domain, alpha=0.5).solve()
    rules = auction.rules(order=2030)  # ties go by an order that is drawn from this seed
    ka.export(rules, folder / "rules.json")
    ka.write_report(rules, folder / "rules.html", title="Renewable capacity tender")


def collect_asks(folder):
    """Stand in for the sellers, of whom eight stay away."""
    draws = np.random.default_rng(2)
    with (folder / "asks.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["bidder", "ask"])
        for i in draws.permutation(60)[8:]:
            writer.writerow([names[i], round(laws[kinds[i]].rvs(random_state=draws))])


def award(folder):
    """Run the stored rules, as anyone could who has the two files."""
    command = [sys.executable, "-m", "kkt_auction", "run", folder / "rules.json"]
    command += ["--bids-file", folder / "asks.csv", "--missing", "abstain"]
    subprocess.run([*command, "-o", folder / "awards.csv"], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else temporary)
        folder.mkdir(parents=True, exist_ok=True)
        publish(folder)
        collect_asks(folder)
        award(folder)
        print("Wrote", ", ".join(sorted(path.name for path in folder.iterdir())), "in", folder)
