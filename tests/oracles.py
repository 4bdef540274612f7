"""Slow, plain answers that share no code with the package, and random problems to ask about."""

import itertools
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

import kkt_auction as ka

ROOT = Path(__file__).parent.parent
P = ka.Prior([3, 4, 5, 6], [0.6, 0.05, 0.05, 0.3])
Q = ka.Prior([3, 4, 5, 8], [0.5, 0.05, 0.3, 0.15])
U = ka.Prior([1, 2, 3, 4], [0.25] * 4)

randoms = st.integers(0, 2**32).map(np.random.default_rng)
alphas = st.sampled_from([0, 0.3, 0.5, 1])


def random_prior(random, most=4):
    size = random.integers(1, most + 1)
    counts = random.choice([1, 1, 2, 4, 8], size)
    return ka.Prior(random.choice(9, size, replace=False), counts / counts.sum())


def random_priors(random, n, most=4):
    if random.random() < 0.3:
        return [random_prior(random, most)] * n
    return [random_prior(random, most) for _ in range(n)]


def random_market(random, n, most=3):
    """Buyers and sellers."""
    priors = random_priors(random, n, most)
    selling = random.random(n) < random.choice([0, 0.5, 1])
    pairs = zip(priors, selling, strict=True)
    return [ka.Costs(p.values, p.probabilities) if sells else p for p, sells in pairs]


def random_rows(random, n, signed=True):
    """A bounded system G a ≤ b with a whole point, often degenerate and often not containing 0."""
    G = random.integers(-2 if signed else 0, 4, (random.integers(1, 5), n))
    b = G @ random.integers(0, 2, n) + random.integers(0, 3, len(G))
    if signed and random.random() < 0.3:
        G[0], b[0] = np.ones(n), 0
        b = np.maximum(b, 0)
        G, b = np.vstack([G, -G[:1]]), np.append(b, 0)
        G[0, 0], G[-1, 0] = -1, 1
    return np.vstack([G, np.eye(n, dtype=int)]), np.append(b, random.integers(1, 3, n))


def _with_matrix(a):
    X = cp.Variable((2, 2), symmetric=True)
    return {
        "psd": X >> 0,
        "corner": X[0, 1] == a[0] + 0.5 * a[1],
        "trace": cp.trace(X) + a[2] <= 2,
        "cap": a <= 0.9,
    }


#: Three bidders each, with every kind of cone among them.
CONIC = {
    "ball": lambda a: {"heat": cp.norm(a) <= 1},
    "ball and supply": lambda a: {"heat": cp.norm(a) <= 1, "supply": cp.sum(a) <= 1.5},
    "shifted ball": lambda a: {"near": cp.norm(a - 1) <= 0.8},
    "ellipsoid": lambda a: {"loss": cp.quad_form(a, np.eye(3) + 0.4) <= 2},
    "counterflow": lambda a: {"loss": cp.square(a[0] - a[1]) + a[2] <= 0.5, "cap": a <= 1},
    "must sell": lambda a: {"all": cp.sum(a) == 1, "heat": cp.norm(a) <= 0.8},
    "exponential": lambda a: {"power": cp.sum(cp.exp(a)) <= 6},
    "entropy": lambda a: {"mix": cp.sum(cp.entr(a)) >= 0.6, "supply": cp.sum(a) <= 1},
    "cubes": lambda a: {"wear": cp.sum(cp.power(a, 3)) <= 1},
    "power cone": lambda a: {"fair": cp.PowCone3D(1 - a[0], 1 - a[1], a[2], 0.3)},
    "long power cone": lambda a: [cp.PowConeND(1 - a, cp.Constant(0.4), np.array([0.2, 0.3, 0.5]))],
    "soc": lambda a: {"cone": cp.SOC(1.2 - 0.5 * a[0], a)},
    "semidefinite": _with_matrix,
}


def brute_force(priors, G, b, alpha, interim=False, pieces=()):
    """The optimal objective, from one LP with a constraint for every misreport.

    The auctioneer's cost is the largest slopes·a + constant among the `pieces`.
    """
    n, profiles = len(priors), list(itertools.product(*(range(len(p)) for p in priors)))
    place = {profile: j for j, profile in enumerate(profiles)}
    size = len(profiles) * n
    cost, rows, bounds, incentives = np.zeros(2 * size + len(profiles)), [], [], {}
    for profile, j in place.items():
        f = np.prod([p.probabilities[k] for p, k in zip(priors, profile, strict=True)])
        cost[2 * size + j] = -f
        for row, bound in zip(G, b, strict=True):
            rows.append(0 * cost)
            rows[-1][j * n : (j + 1) * n] = row
            bounds.append(bound)
        for slopes, constant in pieces or [(0, 0)]:
            rows.append(0 * cost)
            rows[-1][j * n : (j + 1) * n], rows[-1][2 * size + j] = slopes, -1
            bounds.append(-constant)
        for i, prior in enumerate(priors):
            value, own = prior.values[profile[i]], j * n + i
            cost[[own, size + own]] = f * (1 - alpha) * value, f * alpha
            for lie in [None, *range(len(prior))]:
                row = incentives.setdefault((i, profile[i] if interim else profile, lie), 0 * cost)
                weight = f if interim else 1
                row[[own, size + own]] += [-value * weight, weight]
                if lie is not None:
                    told = place[(*profile[:i], lie, *profile[i + 1 :])] * n + i
                    row[[told, size + told]] += [value * weight, -weight]
    result = linprog(
        -cost,
        A_ub=np.array(rows + list(incentives.values())),
        b_ub=bounds + [0] * len(incentives),
        bounds=[(0, None)] * size + [(None, None)] * (size + len(profiles)),
        options={"dual_feasibility_tolerance": 1e-10},
    )
    assert result.status == 0
    return -result.fun


def best_gain(priors, allocation, payments):
    """The most that any bidder gains, at any profile, by any lie or by staying away."""
    best = 0
    for profile in np.ndindex(allocation.shape[:-1]):
        for i, prior in enumerate(priors):
            line = (*profile[:i], slice(None), *profile[i + 1 :], i)
            utilities = prior.values[profile[i]] * allocation[line] - payments[line]
            best = max(best, max(utilities.max(), 0) - utilities[profile[i]])
    return best


def all_bids(priors):
    return np.array(list(itertools.product(*(abs(prior.values) for prior in priors))))


def vertices(G, b):
    """Every vertex of a small whole system with a ≥ 0, by Cramer's rule, in fractions."""
    n = G.shape[1]
    R, h, found = np.vstack([G, -np.eye(n, dtype=int)]), np.append(b, [0] * n), set()
    for rows in map(list, itertools.combinations(range(len(R)), n)):
        if det := round(np.linalg.det(R[rows])):
            top = np.round(np.linalg.solve(R[rows], h[rows]) * abs(det)).astype(int)
            if (R @ top <= h * abs(det)).all():
                found.add(tuple(Fraction(int(t), abs(det)) for t in top))
    return found


def lexicographic_best(points, weights):
    exact = [Fraction(float(w)) for w in weights]
    return np.array(max(points, key=lambda x: (np.dot(exact, x), tuple(x))), dtype=float)


def certain(weights):
    """Priors whose only profile has these non-negative weights."""
    return [ka.Prior([w], [1]) for w in weights]
