"""GM1 against a hand-vectorised cvxpy model, solve() against the others, and the two solvers."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import cvxpy as cp
import numpy as np

import kkt_auction as ka
from benchmarks.harness import in_fresh_process, random_priors, timed
from kkt_auction.bidders.profiles import profile_probabilities, profile_values

# A simplex's time varies a lot from one instance to the next; an interior-point method's does not.
INSTANCES = {"HIGHS": 5, "CLARABEL": 1}
Constraints = Callable[[cp.Expression], list[cp.Constraint]]


def one_item(a: cp.Expression) -> list[cp.Constraint]:
    return [cp.sum(a, axis=a.ndim - 1) <= 1]


def ball(a: cp.Expression) -> list[cp.Constraint]:
    return [cp.norm(a, 2, axis=a.ndim - 1) <= 1]


def by_hand(priors: list[ka.Prior], feasible: Constraints, solver: str) -> float:
    """GM1 under DSIC as a careful user would write it, with the solver's default settings."""
    values, f = profile_values([p.values for p in priors]), profile_probabilities(priors)
    a, p = cp.Variable(values.shape, nonneg=True), cp.Variable(values.shape)
    constraints = feasible(a)
    for i in range(len(priors)):
        rows = np.moveaxis(np.arange(f.size).reshape(f.shape), i, 0)
        lowest, low, high = rows[0].ravel(), rows[:-1].ravel(), rows[1:].ravel()
        more, dearer = a[high, i] - a[low, i], p[high, i] - p[low, i]
        constraints += [
            cp.multiply(values[lowest, i], a[lowest, i]) >= p[lowest, i],
            cp.multiply(values[high, i], more) >= dearer,
            cp.multiply(values[low, i], more) <= dearer,
            more >= 0,
        ]
    return float(
        cp.Problem(cp.Maximize(f.ravel() @ cp.sum(p, axis=1)), constraints).solve(solver=solver)
    )


def gm1(priors: list[ka.Prior], feasible: Constraints, solver: str) -> ka.Solution:
    """Includes compiling the domain, and the certificate."""
    with warnings.catch_warnings(action="ignore", category=ka.AuctionWarning):
        return ka.Problem(priors, ka.Domain(len(priors), feasible)).gm1().solve(solver=solver)


def with_tables(priors: list[ka.Prior]) -> float:
    auction = ka.Problem(priors, ka.domains.single_item(len(priors))).solve()
    assert auction.allocation.shape == auction.payments.shape
    return auction.revenue


def mechaudit_revenue() -> tuple[float, float]:
    """Runs in a process of its own, because it sets HiGHS's thread count."""
    import mechaudit as ma

    priors = random_priors(6, 4)
    f = profile_probabilities(priors)

    def design() -> float:
        environment = ma.FiniteEnvironment(
            agents={f"b{i}": list(range(4)) for i in range(6)},
            outcomes=["nobody", *(f"b{i}" for i in range(6))],
            prior={profile: float(chance) for profile, chance in np.ndenumerate(f)},
            values=ma.PrivateValues(
                lambda agent, k, winner: float(priors[int(agent[1])].values[k]) * (agent == winner)
            ),
        )
        needs = (ma.DSIC(), ma.ExPostIR())
        solution = environment.design(objective=ma.ExpectedRevenue(), requirements=needs).solve()
        return float(solution.objective_value)

    return timed(design)


def with_budgets(truthfulness: str, size: int) -> str:
    """Three bidders, each with a budget of half its middle value."""
    priors = random_priors(3, size)
    model = ka.Problem(priors, ka.domains.single_item(3)).gm1(truthfulness)
    solve = partial(model.solve, budgets=[prior.values[size // 2] / 2 for prior in priors])
    own, solution = timed(solve)
    rival = "HIGHS" if solution.solver == "CLARABEL" else "CLARABEL"
    peer, expected = timed(partial(solve, solver=rival))
    assert abs(solution.objective - expected.objective) < 1e-6 * expected.objective
    return (
        f"GM1 with budgets, {truthfulness.upper()}, 3 × {size}: by default {solution.solver} "
        f"{own:.2f} s; {rival} {peer:.2f} s"
    )


def run(data: object) -> Iterator[str]:
    for feasible, solver in ((one_item, "HIGHS"), (one_item, "CLARABEL"), (ball, "CLARABEL")):
        seconds, certified, count = np.zeros(2), 0, INSTANCES[solver]
        for priors in (random_priors(6, 4, seed) for seed in range(count)):
            own, solution = timed(partial(gm1, priors, feasible, solver))
            peer, expected = timed(partial(by_hand, priors, feasible, solver))
            assert abs(solution.objective - expected) < 1e-4 * expected
            seconds += np.array([own, peer]) / count
            certified += solution.verify().ok
        yield (
            f"GM1, {feasible.__name__.replace('_', ' ')}, {solver}: {seconds[0]:.2f} s; by hand "
            f"{seconds[1]:.2f} s; {seconds[0] / seconds[1]:.2f}× the time; "
            f"{certified} of {count} certified"
        )

    for truthfulness, size in (("dsic", 10), ("bic", 10), ("bic", 18), ("bic", 25)):
        yield with_budgets(truthfulness, size)

    priors = random_priors(6, 4)
    own, revenue = timed(partial(with_tables, priors), repeats=15)
    peers = {"GM1 by hand on HiGHS": timed(partial(by_hand, priors, one_item, "HIGHS"))}
    if find_spec("mechaudit"):
        peers["mechaudit"] = in_fresh_process(mechaudit_revenue)[0]
    else:
        yield 'mechaudit: skipped; install it with pip install ".[benchmarks]"'
    for name, (peer, expected) in peers.items():
        assert abs(revenue - expected) < 1e-5 * expected
        yield (
            f"solve() with tables, one item: {own * 1e3:.1f} ms; {name} {peer:.1f} s; "
            f"{peer / own:,.0f}× faster"
        )
