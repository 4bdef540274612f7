"""Solve GM1 and GM2 on the corpus's divisible domains, with three bidders and rare values.

Prints each solve that is not certified, then the counts by model. From this package's parent
folder: python -m corpus.programs --help
"""

import argparse
import itertools
import sys
import time
import warnings
import zlib
from collections import Counter, defaultdict

import numpy as np

import kkt_auction as ka
from corpus import FAMILIES
from corpus.case import spread
from kkt_auction.domains.domain import region_of

BIDDERS, RAREST = 3, 1e-6
DRAWS = 400  # of a family, to find a divisible case with that many bidders
AGREEMENT = 1e-6  # between two objectives, relative to what the bidders' awards are worth
#: The first three are certified: as the solver left them, or after that repair.
VERDICTS = ("solver", "refined", "by profile", "warned", "refused", "wrong")
REPAIRS = {None: "solver", "iterative refinement": "refined"}


def draw(family, seed):
    """A problem, or None if the family has no divisible case with three bidders."""
    random = np.random.default_rng([zlib.crc32(family.encode()), seed, BIDDERS])
    for _ in range(DRAWS):
        if (case := FAMILIES[family](random)).n == BIDDERS:
            break
    else:
        return None
    domain = ka.Domain(BIDDERS, case.constraints)
    if case.indivisible or domain.is_indivisible:
        return None
    worth = spread(random, 1e-2, 1e6) / case.unit if case.worth is None else case.worth
    priors, round_values = [], random.random() < 0.3
    for level in np.broadcast_to(worth, BIDDERS):
        count = random.integers(3, 6)
        values = 1.0 + random.choice(9, count, replace=False)
        values += 0 if round_values else random.uniform(0, 0.9, count)
        # Every bidder has a value at the floor, and may have others anywhere above it.
        rare = np.append(RAREST, spread(random, RAREST, 0.1, random.integers(0, count - 1)))
        common = random.choice([1, 1, 2, 4], count - len(rare))
        chances = np.append(rare, (1 - rare.sum()) * common / common.sum())
        priors.append(ka.Prior(level * values, chances))
    return ka.Problem(priors, domain, float(random.choice([0, 0.5, 1, 1])))


def plain(problem, optimum, seed):
    """By name: a function that solves, and the bounds that its objective must lie between."""
    models = {"GM1 DSIC": problem.gm1(), "GM1 BIC": problem.gm1("bic"), "GM2": problem.gm2()}
    return {name: (model.solve, optimum, optimum) for name, model in models.items()}


def budgets(problem, optimum, seed):
    """Each is about a third of what the bidder's largest award can be worth."""
    caps = (
        0.3
        * region_of(problem.domain).maximiser.checker.sizes
        * [p.values[-1] for p in problem.priors]
    )
    return {
        f"{notion.upper()}, budgets": (
            lambda notion=notion: problem.gm1(notion).solve(budgets=caps),
            -np.inf,
            optimum,
        )
        for notion in ("dsic", "bic")
    }


def joint(problem, optimum, seed):
    """The same values, correlated, and with a fifth of the profiles impossible."""
    random = np.random.default_rng(seed)
    table = np.einsum("i,j,k->ijk", *(prior.probabilities for prior in problem.priors))
    table *= spread(random, 0.3, 3, table.shape) * (random.random(table.shape) > 0.2)
    prior = ka.JointPrior([prior.values for prior in problem.priors], table / table.sum())
    correlated = ka.Problem(prior, problem.domain, problem.alpha)
    return {
        f"{notion.upper()}, joint": (correlated.gm1(notion, "ex_post").solve, -np.inf, np.inf)
        for notion in ("dsic", "bic")
    }


KINDS = {"plain": plain, "budgets": budgets, "joint": joint}


def judge(solve, low, high, stake):
    """One of `VERDICTS`, and why."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solution = solve()
        except ka.AuctionError as error:
            return "refused", str(error)
    if doubts := [str(each.message) for each in caught if each.category is ka.AuctionWarning]:
        return "warned", doubts[0]
    if not solution.verify().ok:
        return "wrong", "it fails its certificate without a warning"
    if max(low - solution.objective, solution.objective - high) > AGREEMENT * stake:
        return "wrong", f"the objective is {solution.objective:.10g}, and solve() has {high:.10g}"
    return REPAIRS.get(solution.repair, "by profile"), ""


def verdicts(family, seed, kind="plain"):
    """For each model: its name, the verdict, why, and the seconds that it took."""
    with warnings.catch_warnings(action="ignore", category=ka.AuctionWarning):
        if (problem := draw(family, seed)) is None:
            return
        try:
            auction = problem.solve()
            optimum, stake = auction.objective, auction.welfare
        except ka.SolverError as error:
            print(f"{family} {seed}: solve() has no objective to compare with: {error}", flush=True)
            optimum = stake = np.nan
        solves = KINDS[kind](problem, optimum, seed)
    for name, solve in solves.items():
        start = time.perf_counter()
        yield name, *judge(*solve, stake), time.perf_counter() - start


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m corpus.programs", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="for each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--family", action="append", choices=FAMILIES, metavar="NAME")
    parser.add_argument("--kind", choices=KINDS, default="plain")
    options = parser.parse_args(arguments)
    if options.seeds < 1 or options.first_seed < 0:
        parser.error("--seeds must be positive, and --first-seed not negative")

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    counts, seconds, seen = defaultdict(Counter), Counter(), set()
    for seed, family in itertools.product(seeds, options.family or FAMILIES):
        for name, verdict, why, took in verdicts(family, seed, options.kind):
            seen.add(family)
            if why:
                print(f"{family} {seed} {name}: {verdict}: {why}", flush=True)
            for group in (name, "all"):
                counts[group][verdict] += 1
                seconds[group] += took

    print(f"{len(seen)} families".ljust(16) + "".join(f"{v:>12}" for v in (*VERDICTS, "seconds")))
    for group in sorted(counts):
        cells = "".join(f"{counts[group][verdict]:12}" for verdict in VERDICTS)
        print(f"{group:16}{cells}{seconds[group]:12.1f}")
    return int(any(counts["all"][verdict] for verdict in VERDICTS[3:]))


if __name__ == "__main__":
    sys.exit(main())
