"""Plain domains with the traits that mislead a scaling: noise, loose bounds and uneven units."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from corpus.case import Case, bidders, family, spread


def packing(random, n):
    """Sparse rows G and limits b that bound everyone, and how far each bidder can go alone."""
    rows = random.integers(2, 4 + n // 3)
    G = random.uniform(0.05, 1, (rows, n)).round(2) * (random.random((rows, n)) < 0.5)
    G[random.integers(rows, size=n), np.arange(n)] = 1
    b = spread(random, 50, 500, rows).round()
    return G, b, 1 / (G / b[:, None]).max(axis=0)


def loose(random):
    return 10.0 ** random.choice([6, 8, 9, 10, 12, 15, 18, 20, 25, 30])


@family
def noisy_zeros(random):
    """Rounding noise of either sign stands wherever a zero belongs."""
    n = bidders(random, most=6, large=0.04)
    G = random.uniform(-0.5, 1, (random.integers(1, 6), n)).round(2)
    G *= random.random(G.shape) < random.uniform(0.2, 0.7)
    noise = spread(random, 1e-18, 1e-15, G.shape) * random.choice([-1, 1, 1], G.shape)
    G = np.vstack([np.where(G == 0, noise, G), np.ones(n)])
    b = np.append(spread(random, 10, 500, len(G) - 1).round(), 100)
    return Case(lambda a: {"rows": G @ a <= b}, np.full(n, 100.0), worth=10)


@family
def inverse_rows(random):
    """Leontief's model: final demand a needs the gross output (I − A)⁻¹ a, in dollars."""
    n = bidders(random, large=0.08)
    inputs = random.uniform(0.2, 1, (n, n)) * (random.random((n, n)) < 1.5 / n)
    inputs *= 0.8 / np.maximum(inputs.sum(axis=0), 0.8)
    # With prices that differ by sector the inverse pivots, and leaves noise in its zeros.
    price = spread(random, 0.03, 30, n)
    gross = np.linalg.inv(np.eye(n) - inputs * price / price[:, None])
    capacity = spread(random, 1e2, 1e9) * spread(random, 0.3, 3, n) / price
    reach = 1 / (gross / capacity[:, None]).max(axis=0)
    return Case(lambda a: {"capacity": gross @ a <= capacity}, reach)


@family
def null_space_rows(random):
    """Joint products: a must be a mix of a few recipes, so it is normal to their null space."""
    n = bidders(random, least=3, large=0.05)
    count = random.integers(1, min(n, 12))
    recipes = random.uniform(0.2, 1, (count, n)) * (random.random((count, n)) < 0.2)
    recipes[random.permutation(n) % count, np.arange(n)] = random.uniform(0.5, 1, n)
    normals = null_space(recipes).T
    most = spread(random, 1, 1e6) * random.uniform(0.5, 2, n)
    return Case(lambda a: {"recipes": normals @ a == 0, "most": a <= most}, most)


@family
def loose_linear(random):
    """A huge number stands for "no limit" on the allocation, its total, or both."""
    G, b, reach = packing(random, bidders(random, large=0.1))
    each, total, kind = loose(random), loose(random), random.integers(3)

    def constraints(a):
        far = [("each", a <= each), ("total", cp.sum(a) <= total)]
        return {"rows": G @ a <= b} | dict(far if kind == 2 else [far[kind]])

    return Case(constraints, reach, worth=10)


@family
def loose_own_linear(random):
    """The same on the user's variables, as rows and as `bounds=`."""
    G, b, reach = packing(random, bidders(random, large=0.1))
    far, farther, budget = loose(random), loose(random), b.mean() / 2

    def constraints(a):
        used = cp.Variable(len(b), name="used", bounds=[-farther, farther])
        bought = cp.Variable(len(b), name="bought", nonneg=True)
        return {
            "use": used == G @ a,
            "stock": used <= b + bought,
            "budget": cp.sum(bought) <= budget,
            "market": bought <= far,
        }

    return Case(constraints, reach, {"used": b, "bought": budget}, worth=10)


@family
def loose_conic(random):
    """An ellipsoid, inside a far box or a far ball."""
    n = bidders(random)
    axes, far, ball = spread(random, 0.3, 30, n), loose(random), random.random() < 0.4

    def constraints(a):
        return {"near": cp.norm(a / axes) <= 1, "far": (cp.norm(a) if ball else a) <= far}

    return Case(constraints, axes, worth=1, twin=lambda a: {"far": None}, linear=False)


@family
def loose_own_conic(random):
    n = bidders(random)
    gain, far, farther = spread(random, 0.5, 20, n), loose(random), loose(random)

    def constraints(a):
        effort = cp.Variable(n, nonneg=True, name="effort")
        strain = cp.Variable(name="strain", bounds=[-farther, farther])
        return {
            "yield": a <= cp.log1p(cp.multiply(gain, effort)),
            "strain": cp.norm(effort) <= strain,
            "limit": strain <= 2,
            "far": effort <= far,
        }

    def twin(**_):
        return {"far": None}

    units = {"effort": 1, "strain": 2}
    return Case(constraints, np.log1p(2 * gain), units, twin=twin, linear=False)


def uneven(random, n):
    """Units of which two are 1e9 apart."""
    return random.permutation([1, 1e9, *spread(random, 1, 1e9, n - 2)]) * spread(random, 1e-6, 1)


@family
def mixed_units(random):
    """Every bidder and every row has a unit of its own."""
    n = bidders(random, large=0.1)
    G, b, reach = packing(random, n)
    unit, row = uneven(random, n), spread(random, 1e-6, 1e6, len(b))
    return Case(lambda a: {"rows": (row[:, None] * G / unit) @ a <= row * b}, reach * unit)


@family
def mixed_units_conic(random):
    n = bidders(random)
    unit, mix = uneven(random, n), np.eye(n) + random.uniform(0, 0.5, (n, n))
    reach = unit / np.linalg.norm(mix, axis=0)
    return Case(lambda a: {"ball": cp.norm(mix / unit @ a) <= 1}, reach, linear=False)


@family
def giants_and_dwarfs(random):
    """One good in one unit, where some want 1e9 times what others do."""
    n = bidders(random, large=0.1)
    demand = uneven(random, n)
    small = demand < np.median(demand)

    def constraints(a):
        return {
            "supply": cp.sum(a) <= 0.7 * demand.sum(),
            "retail": small @ a <= 0.6 * (small @ demand),
            "demand": a <= demand,
        }

    return Case(constraints, demand, worth=10)


def with_shut_out(random, case):
    """Some bidders can get nothing, which the domain says in one of several ways."""
    shut = random.choice(case.n, max(1, case.n // 3), replace=False)
    need, kind = spread(random, 1e-6, 1e6, len(shut)) / case.unit[shut], random.integers(4)

    def constraints(a):
        first, others = a[shut[0]], a[shut]
        ways = [
            {"barred": others == 0},
            {"no quota": others <= 0},
            {"no stock": need @ others <= 0},
            {"follow": others <= first / 2},
        ]
        return case.constraints(a) | ways[kind]

    def twin(a):
        # Inequalities that pin a bidder leave an interior-point solver no room.
        plain = {"barred": a[shut] / case.unit[shut] == 0}
        dropped = dict.fromkeys(["no quota", "no stock", "follow"])
        return (case.twin(a) if case.twin else {}) | dropped | plain

    return replace(case, constraints=constraints, twin=twin)


@family
def forced_zero(random):
    G, b, reach = packing(random, bidders(random, large=0.1))
    unit = spread(random, 1e-4, 1e9)
    return with_shut_out(random, Case(lambda a: {"rows": G @ a <= b * unit}, reach * unit))


@family
def forced_zero_conic(random):
    """The rows that shut bidders out are linear, so the cone keeps its interior."""
    n, radius = bidders(random), spread(random, 1e-3, 1e6)
    ball = Case(
        lambda a: {"ball": cp.norm(a) <= radius},
        np.full(n, radius),
        twin=lambda a: {"ball": cp.norm(a / radius) <= 1},
        linear=False,
    )
    return with_shut_out(random, ball)
