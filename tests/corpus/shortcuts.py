"""python -m corpus.shortcuts [CASES [FIRST]]: every shortcut against the general method.

Each market is solved twice. The first time every shortcut is taken that applies, however small the
market is. The second time none is: no structure is recognised, no weights are merged, and every
profile is solved. All that the two results offer must agree, and the interim rules must be the
means of `run`. The families have negative coefficients, sellers, idle rows and flat faces.
"""

import itertools
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import cvxpy as cp
import numpy as np

import kkt_auction as ka
from kkt_auction.bidders import levels
from kkt_auction.mechanism import rule
from kkt_auction.models.reduced import pricing
from kkt_auction.solvers import choose
from kkt_auction.support import limits

T = cp.sum
#: Each is flat along swaps between bidders. Some are flat in the total too, or constant.
COSTS_OF_THE_TOTAL = (
    lambda t: cp.square(t) / 4 + cp.pos(t - 1),
    lambda t: cp.square(t),
    lambda t: cp.huber(t, 1),
    lambda t: cp.power(t, 3) / 4 + cp.abs(t - 1),
    lambda t: -2 * cp.log(5 - t) + cp.pos(t - 1),
    lambda t: 3 * t - 2 * cp.sqrt(t + 1) + cp.pos(t - 2),
    lambda t: cp.square(cp.pos(t - 1)),
    lambda t: cp.square(cp.pos(t - 3)),
)


def signed_rows(random, n):
    """Entries of 0 and ±1, many of which are idle beside a ≤ 1."""
    G = random.choice([-1.0, 0, 1, 1], (random.integers(1, 4), n))
    b = np.maximum(G.clip(0).sum(axis=1) - random.choice([0, 0, 1], len(G)), 0)
    return lambda a: {"rows": G @ a <= b, "demand": a <= 1}


def ranking(random, n):
    units, scale = random.choice([0.5, 1, 1.5, 2]), random.choice([1, 3, 0.1])
    return [
        lambda a: {"supply": scale * T(a) <= scale * units},
        lambda a: {"supply": scale * T(a) <= scale * units, "demand": a <= 1},
        lambda a: {"need": T(a) == units, "offer": a <= 1},
        lambda a: {
            "top": a <= 1,
            "two": cp.sum_largest(a, 2) <= 1.5,
            "all": T(a) <= 1.5 + units / 4,
        },
        lambda a: {"top": cp.max(a) <= 1, "two": cp.sum_largest(a, 2) <= 1.5, "all": T(a) <= 1.5},
    ][random.integers(5)]


def project(random, n):
    size = random.choice([1, 2])
    return lambda a: {"shared": a[1:] == a[:-1], "demand": a <= size}


def regions(random, n):
    sign, last = random.choice([-1, 1]), random.choice([1, 2])
    return lambda a: {"west": a[0] + sign * a[1] <= 1, "demand": a <= 1, "east": a[-1] <= last}


def merit_order(random, n):
    most, slopes = random.choice([1.0, 1, 2], n), random.choice([1, 2, 3], 2)
    return lambda a: {
        "offer": a <= most,
        "total": T(a) <= 3,
        "cost": cp.Minimize(slopes[0] * cp.pos(T(a) - 1) + slopes[1] * cp.pos(T(a) - 2)),
    }


def pairs(random, n):
    bound = random.choice([1, 1.5])
    rows = np.array([np.eye(n)[i] + np.eye(n)[j] for i, j in itertools.combinations(range(n), 2)])
    return lambda a: {"pairs": rows @ a <= bound, "demand": a <= 1}


def flat_cost(random, n):
    cost = COSTS_OF_THE_TOTAL[random.integers(len(COSTS_OF_THE_TOTAL))]
    most = random.choice([0.5, 1, 2], n if random.random() < 0.3 else 1) * np.ones(n)
    total, fixed = random.choice([1, 3]), random.random() < 0.2
    return lambda a: {
        "offer": a <= most,
        "total": T(a) == min(total, 0.5 * n) if fixed else T(a) <= total,
        "cost": cp.Minimize(cost(T(a))),
    }


def flat_pairs(random, n):
    """Here bidders with unequal weights tie too, and each has a variable of its own."""
    rows, cost = pairs(random, n), COSTS_OF_THE_TOTAL[-random.integers(1, 3)]
    return lambda a: rows(a) | {"cost": cp.Minimize(cost(T(a)) + T(cp.pos(a - 0.75)))}


def flat_cone(random, n):
    radius = random.choice([1.5, 3])
    return lambda a: {"heat": cp.norm(a) <= radius, "total": T(a) <= 1.25, "demand": a <= 1}


LINEAR = (signed_rows, signed_rows, signed_rows, ranking, ranking, project, regions, merit_order)
FAMILIES = (*LINEAR, pairs, flat_cost, flat_cost, flat_pairs, flat_cone)


@dataclass
class Market:
    family: object
    rows: object
    priors: list
    alpha: float
    ties: str
    money: float
    idle: bool

    @property
    def is_curved(self):
        return self.family in (flat_cost, flat_pairs, flat_cone)

    def problem(self):
        def constraints(a):
            named = self.rows(a)
            if "cost" in named:
                named["cost"] = cp.Minimize(self.money * named["cost"].args[0])
            return named | ({"idle": a[0] - a[1] <= 2} if self.idle else {})

        domain = ka.Domain(len(self.priors), constraints)
        return ka.Problem(self.priors, domain, self.alpha, self.ties)


def draw(seed):
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    n, money = int(random.integers(3, 5)), float(random.choice([1, 1, 1e-3, 1e6]))
    sellers = random.choice([0, 0.5] if family is signed_rows else [0, 0, 0, 0.4, 1])

    def prior():
        values = money * random.choice(np.arange(1.0, 7), random.integers(2, 7 - n), replace=False)
        counts = random.integers(1, 4, len(values))
        return (ka.Costs if random.random() < sellers else ka.Prior)(values, counts / counts.sum())

    kinds = [prior() for _ in range(n if family is signed_rows else random.integers(1, 3))]
    priors = [kinds[i * len(kinds) // n] for i in range(n)]
    alpha, ties = float(random.choice([0, 0.5, 1])), str(random.choice(["first", "fair"]))
    return Market(family, family(random, n), priors, alpha, ties, money, random.random() < 0.3)


@contextmanager
def every_shortcut():
    """On so few profiles, solving them all would be quickest, and would hide the other ways."""
    seconds = rule.Rule.enumeration_seconds.fget
    slow = property(lambda own: max(seconds(own), 2 * limits.SYMMETRY_SECONDS))
    with (
        patch.object(rule.Rule, "enumeration_seconds", slow),
        patch.object(limits, "EXACT_PRICES_SECONDS", 0),
        patch.object(limits, "SAMPLED_PRICES_SECONDS", 0),
        patch.object(limits, "WALK_SECONDS", 0),
    ):
        yield


@contextmanager
def no_shortcut():
    def unmerged(*arguments, merge=levels.levels_of):
        return merge(*arguments[:-1], False)

    with ExitStack() as stack:
        for owner, name, value in (
            (choose, "recognised", lambda *_: None),
            (choose, "as_positions", lambda _: None),
            (levels, "levels_of", unmerged),
            (pricing, "levels_of", unmerged),
            (limits, "SYMMETRY_SECONDS", np.inf),
            (limits, "WALK_SECONDS", np.inf),
        ):
            stack.enter_context(patch.object(owner, name, value))
        yield


def slopes(result):
    return result.expected_prices().to_frame().sort_index()[["gain", "loss"]].to_numpy()


def all_bids(problem):
    own = [-p.values if isinstance(p, ka.Costs) else p.values for p in problem.priors]
    return np.array(list(itertools.product(*own)))


def figures(market, seed):
    """By name, all that a result offers, with money as a multiple of the market's unit."""
    problem, money = market.problem(), market.money
    auction = problem.solve()
    outcome, frame = auction.run(all_bids(problem)), auction.compare()
    found = {"objective": auction.objective / money, "gains and losses": slopes(auction) / money}
    found["welfare of VCG"] = frame["welfare"].get("VCG", np.nan) / money
    # Between unlike bidders, a curved domain leaves a tie to its method unless ties are fair.
    if not market.is_curved or (market.ties == "fair" and market.family is not flat_cone):
        found |= {name: getattr(auction, name) / money for name in ("revenue", "welfare", "cost")}
        found |= {"allocation": outcome.allocation, "payments": outcome.payments / money}
        found["interim allocation"] = np.hstack(auction.interim_allocation)
        found["reserves"] = auction.reserves / money
        found["baselines"] = frame.to_numpy() / money
        found["slopes in the values"] = np.hstack(auction.sensitivity().values)
        found["slopes in the probabilities"] = (
            np.hstack(auction.sensitivity().probabilities) / money
        )

    random = np.random.default_rng(seed)
    names = [name for name in ("demand", "offer", "rows", "supply") if name in problem.domain.names]
    if names and (not market.is_curved or seed % 4 == 0):
        plan = problem.plan({name: money * random.uniform(0.2, 3) for name in names}, 2 * money)
        found["plan"] = plan.objective / money
        found["error of the plan"] = (
            plan.problem.solve().objective - plan.spent - plan.objective
        ) / money
    if market.family is signed_rows:
        found["gains of another model"] = slopes(other_model(problem, random)) / money
    return auction, outcome, found


def other_model(problem, random):
    """GM1, a quota, or a floor that the efficient auction just meets."""
    if (choice := random.integers(3)) == 0:
        return problem.gm1().solve()
    if choice == 1:
        return problem.with_caps(quotas=[0.35, *[np.inf] * (len(problem.priors) - 1)]).solve()
    return problem.with_revenue_floor(problem.replace(alpha=0).solve().profit)


def inconsistencies(market, auction, outcome):
    """Within one result: its interim rules against `run`, its twins, and its certificate."""
    priors = market.priors
    shape = [len(prior) for prior in priors]
    for name, table, stated, unit in (
        ("allocation", outcome.allocation, auction.interim_allocation, 1),
        ("payments", outcome.payments, auction.interim_payments, market.money),
    ):
        for i in range(len(priors)):
            mean = np.moveaxis(table[:, i].reshape(shape), i, 0)
            for other in reversed(priors[:i] + priors[i + 1 :]):
                mean = mean @ other.probabilities
            if not np.allclose(mean / unit, stated[i] / unit, 1e-6, 1e-6):
                yield f"interim {name} of {i}: {stated[i]}, but run gives {mean}"
    if market.family in (flat_pairs, flat_cone):
        bids, shares = outcome.bids[:, :2], outcome.allocation[:, :2]
        if (
            priors[0] is priors[1]
            and np.ptp(shares[np.ptp(bids, axis=1) == 0], axis=1).max() > 1e-9
        ):
            yield "twins get unequal shares"
    if not (certificate := auction.verify()).ok:
        yield f"certificate: {[certificate.residuals[name] for name in certificate.failures]}"


def faults(seed):
    market = draw(seed)
    with patch.object(limits, "LIBRARY_RANGES_SECONDS", 0):  # the kernel is far quicker
        with every_shortcut():
            auction, outcome, ours = figures(market, seed)
            found = list(inconsistencies(market, auction, outcome))
        with no_shortcut():
            general = figures(market, seed)[2]
    tolerance = 1e-4 if market.is_curved else 1e-7
    general |= {"error of the plan": 0}
    return found + [
        f"{name}: {np.round(figure, 6).tolist()} for {np.round(general[name], 6).tolist()}"
        for name, figure in ours.items()
        if np.shape(figure) != np.shape(general[name])
        or not np.allclose(figure, general[name], tolerance, tolerance, equal_nan=True)
    ]


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], "0"][:2]) if sys.argv[1:] else (2000, 0)
    tally = Counter()
    for seed in range(first, first + count):
        try:
            wrong = faults(seed)
        except ka.AuctionError as error:
            wrong = [repr(error)]
        tally["wrong" if wrong else "right"] += 1
        for fault in wrong:
            print(seed, draw(seed).family.__name__, fault[:400], flush=True)
    print(dict(tally))
    sys.exit(bool(tally["wrong"]))
