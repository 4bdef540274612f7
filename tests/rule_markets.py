"""Domains of every kind, each as a function of `a` that a direct cvxpy solve can use too."""

import warnings

import cvxpy as cp
import numpy as np

import kkt_auction as ka

T, N = cp.sum, 4
SIZES = np.array([3, 2, 2, 1.0])


def plants(a):
    g = cp.Variable(2, name="g")
    cost = cp.Minimize(np.array([1, 2]) @ g + cp.sum_squares(g))
    return [T(a) == T(g), g >= 0, g <= 2, a <= 1.5, a[0] + a[1] <= 2, cost]


def whole(rows):
    def with_whole_awards(a):
        x = cp.Variable(N, integer=True)
        return [a == x, *rows(a)]

    return with_whole_awards


def knapsack(a):
    return [SIZES @ a <= 4, a <= 1]


#: By name: the rows, who sells, and the catalogue's or a specialised domain if there is one.
MARKETS = {
    "units": (lambda a: [T(a) <= 2, a <= 1], "", ka.domains.k_unit(N, 2)),
    "positions": (
        lambda a: [a <= 1, cp.sum_largest(a, 2) <= 1.6, T(a) <= 1.9],
        "",
        ka.domains.position(N, [1, 0.6, 0.3]),
    ),
    "tender": (lambda a: [T(a) == 1.5, a <= 1], "0123", ka.domains.tender(N, 1.5)),
    "project": (lambda a: [a == a[0], a <= 1], "", ka.domains.public_project(N)),
    "knapsack": (knapsack, "", None),
    "whole knapsack": (whole(knapsack), "", ka.domains.knapsack(SIZES, 4).indivisible()),
    "whole variables": (whole(lambda a: [SIZES @ a <= 5, a <= 2]), "", None),
    "blocks": (lambda a: [a[0] + a[1] <= 1, 2 * a[2] + a[3] <= 2, a <= 1], "", None),
    "trade": (lambda a: [a[0] + a[1] == a[2] + 2 * a[3], a <= 1], "23", None),
    "benefit": (lambda a: [a <= 1, T(a) <= 3, cp.Minimize(-6 * T(a))], "0123", None),
    "merit order": (lambda a: [a <= SIZES, cp.Minimize(2 * cp.pos(T(a) - 3))], "", None),
    "quadratic": (lambda a: [a <= 1, cp.Minimize(cp.square(T(a)))], "", None),
    "plants": (plants, "", None),
    "ball": (lambda a: [cp.norm(a) <= 1], "", None),
    "radio": (lambda a: [T(cp.exp(a)) <= 7], "", None),
    "tree": (
        lambda a: [2 * a[0] + a[1] + a[3] <= 2, 2 * a[0] + 3 * a[2] + a[3] <= 3, a <= 1],
        "",
        ka.domains.tree_flow(
            [("x", "y", 2), ("y", "z", 3)],
            [("x", "z", 2), ("x", "y", 1), ("y", "z", 3), ("x", "z", 1)],
        ),
    ),
}
CURVED = ("quadratic", "plants", "ball", "radio")


def domain_of(name):
    rows, _, special = MARKETS[name]
    return special or ka.Domain(N, rows)


def sellers_of(name):
    return np.array([str(i) in MARKETS[name][1] for i in range(N)])


def problem_of(name, seed=0, alpha=1.0, ties="first"):
    random, priors = np.random.default_rng(seed), []
    for selling in sellers_of(name):
        values, counts = random.choice(np.arange(1, 9), 3, replace=False), random.integers(1, 5, 3)
        priors.append((ka.Costs if selling else ka.Prior)(values, counts / counts.sum()))
    return ka.Problem(dict(zip("abcd", priors, strict=True)), domain_of(name), alpha, ties)


def best_total(rows, weights, absent=()):
    """The most that weights·a less the cost can be, and that allocation, by a direct solve."""
    a = cp.Variable(len(weights), nonneg=True)
    written = rows(a)
    cost = sum(entry.args[0] for entry in written if isinstance(entry, cp.Minimize))
    constraints = [entry for entry in written if not isinstance(entry, cp.Minimize)]
    problem = cp.Problem(cp.Maximize(weights @ a - cost), constraints + [a[i] == 0 for i in absent])
    with warnings.catch_warnings(action="ignore"):
        problem.solve("HIGHS" if problem.is_lp() or problem.is_mixed_integer() else "CLARABEL")
    return problem.value, a.value
