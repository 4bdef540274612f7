"""Advertising, computing, finance and procurement."""

import cvxpy as cp
import numpy as np

from corpus.case import Case, bidders, family, spread


@family
def click_matching(random):
    """Advertisers buy clicks, and are matched to slots at their own click rates."""
    n, slots = bidders(random, large=0.1), int(random.integers(1, 5))
    rate = np.outer(spread(random, 1e-4, 0.1, n), 0.6 ** np.arange(slots))
    clicks = rate * random.uniform(0.7, 1, rate.shape) * random.choice([1, 1e4, 1e8])

    def constraints(a):
        shown = cp.Variable((n, slots), nonneg=True, name="shown")
        return {
            "clicks": a == cp.sum(cp.multiply(clicks, shown), axis=1),
            "slot": cp.sum(shown, axis=0) <= 1,
            "advertiser": cp.sum(shown, axis=1) <= 1,
        }

    return Case(constraints, clicks.max(axis=1), {"shown": 1}, worth=0.5)


@family
def cloud_bytes(random):
    """Storage is sold by the byte and computing by the core, and both draw on the same racks."""
    n = bidders(random, large=0.15)
    stores = np.arange(n) % 3 != 1
    quota = np.where(stores, spread(random, 1e12, 1e14, n), spread(random, 8, 512, n).round())
    use = {
        "disk": np.where(stores, 3, spread(random, 1e10, 1e11, n)),
        "memory": np.where(stores, spread(random, 1e-4, 1e-3, n), 2.0**32),
        "cores": np.where(stores, spread(random, 1e-13, 1e-11, n), 1),
        "racks": np.where(stores, spread(random, 1e-15, 1e-13, n), 1 / 2048),
    }
    stock = {name: row @ quota * random.uniform(0.2, 0.8) for name, row in use.items()}

    def constraints(a):
        return {name: row @ a <= stock[name] for name, row in use.items()} | {"quota": a <= quota}

    return Case(constraints, quota, worth=np.where(stores, 2e-11, 5))


@family
def cvar(random):
    """Cover in dollars, limited by the mean loss over the worst scenarios."""
    n, scenarios = bidders(random, large=0.04), int(random.choice([10, 20, 40, 120]))
    loss = 0.02 * (random.standard_t(4, (scenarios, n)) + random.normal(0.5, 1, (scenarios, 1)))
    line = spread(random, 1e5, 1e9) * spread(random, 0.2, 5, n)
    capital, tail = line.sum() * random.uniform(0.003, 0.03), random.choice([0.05, 0.1, 0.25])

    def constraints(a):
        threshold = cp.Variable(name="value_at_risk")
        beyond = cp.Variable(scenarios, nonneg=True, name="beyond")
        return {
            "scenarios": beyond >= loss @ a - threshold,
            "cvar": threshold + cp.sum(beyond) / (tail * scenarios) <= capital,
            "line": a <= line,
        }

    return Case(constraints, line, {"value_at_risk": capital, "beyond": capital * tail}, worth=0.03)


def portfolio(random):
    """A root of the returns' covariance, and in dollars the credit lines and a limit on risk."""
    n = bidders(random, large=0.02)
    root = np.vstack([random.normal(0.05, 0.08, (2, n)), np.diag(random.uniform(0.03, 0.3, n))])
    line = spread(random, 1e6, 1e9) * spread(random, 0.3, 3, n)
    return root, line, np.linalg.norm(root @ line) * random.uniform(0.15, 0.8)


@family
def dollar_variance(random):
    root, line, limit = portfolio(random)
    return Case(
        lambda a: {"risk": cp.quad_form(a, root.T @ root) <= limit**2, "line": a <= line},
        line,
        worth=0.03,
        sizes={"risk": 2 * limit**2},
        twin=lambda a: {"risk": cp.norm(root / limit @ a) <= 1},
        linear=False,
    )


@family
def dollar_deviation(random):
    """The same risk as a norm, with a hedge that the seller may buy or sell."""
    root, line, limit = portfolio(random)
    market, most = np.eye(len(root))[0] * 0.15, line.mean()

    def constraints(a):
        hedge = cp.Variable(name="hedge", bounds=[-most, most])
        return {"risk": cp.norm(root @ a - market * hedge) <= limit, "line": a <= line}

    def twin(a, hedge):
        return {"risk": cp.norm((root @ a - market * hedge) / limit) <= 1}

    units, sizes = {"hedge": most}, {"risk": 2 * limit}
    return Case(constraints, line, units, worth=0.03, sizes=sizes, twin=twin, linear=False)


def water(random, n):
    """What each district draws per cubic metre delivered, the supply, and the equal share."""
    draw, supply = random.uniform(1, 2, n), spread(random, 1, 1e8)
    return draw, supply, supply / draw.sum()


@family
def fair_geo_mean(random):
    n = bidders(random, most=8)
    draw, supply, equal = water(random, n)
    floor = equal * random.uniform(0.4, 0.9)
    return Case(
        lambda a: {"supply": draw @ a <= supply, "fair": cp.geo_mean(a) >= floor},
        np.full(n, equal),
        twin=lambda a: {"fair": cp.sum(cp.log(a / floor)) >= 0},
        linear=False,
    )


@family
def fair_log(random):
    n = bidders(random, large=0.02)
    draw, supply, equal = water(random, n)
    people, floor = random.dirichlet(np.full(n, 8)), equal * random.uniform(0.4, 0.9)
    return Case(
        lambda a: {"supply": draw @ a <= supply, "fair": people @ cp.log(a) >= np.log(floor)},
        np.full(n, equal),
        sizes={"fair": 1},  # an error in a logarithm is already relative
        twin=lambda a: {"fair": people @ cp.log(a / floor) >= 0},
        linear=False,
    )


@family
def fair_min_share(random):
    n = bidders(random, large=0.01)
    draw, supply, equal = water(random, n)
    share, third = random.uniform(0.1, 0.9) / n, max(1, n // 3)

    def constraints(a):
        return {
            "supply": draw @ a <= supply,
            "least": cp.min(a) >= share * cp.sum(a),
            "largest": cp.sum_largest(a, third) <= 0.6 * cp.sum(a),
        }

    def twin(a):
        x = a / equal
        return {
            "least": x >= share * cp.sum(x),
            "largest": cp.sum_largest(x, third) <= 0.6 * cp.sum(x),
        }

    return Case(constraints, np.full(n, equal), twin=twin)


@family
def must_sell(random):
    """A bond issue is placed in full, even with bidders whose weights are negative."""
    n = bidders(random, large=0.15)
    most = spread(random, 1e6, 1e10) * spread(random, 0.1, 1, n)
    dealers = random.random(n) < 0.5
    issue = most.sum() * random.uniform(0.3, 0.95)

    def constraints(a):
        return {"issue": cp.sum(a) == issue, "most": a <= most, "duty": a >= 0.1 * most * dealers}

    return Case(constraints, most, worth=0.2)


@family
def big_m_relaxed(random):
    """The relaxation of "serve only from open sites", where M is far above any demand."""
    n, big = bidders(random, large=0.08), 10.0 ** random.integers(4, 13)
    demand, cost = spread(random, 5, 500, n), spread(random, 1e3, 1e5, n)
    supply = demand.sum() * random.uniform(0.3, 0.9)
    # Half of the budgets are small enough to bind even so.
    budget = cost @ demand / big * 0.3 if random.random() < 0.5 else cost.sum() / 2

    def constraints(a):
        opened = cp.Variable(n, nonneg=True, name="opened")
        return {
            "link": a <= big * opened,
            "at most open": opened <= 1,
            "budget": cost @ opened <= budget,
            "supply": cp.sum(a) <= supply,
            "demand": a <= demand,
        }

    return Case(constraints, demand, {"opened": demand / big})


@family
def big_m_boolean(random):
    """Few bidders may be served, and each of them takes at least its smallest lot."""
    n, big = bidders(random, most=4), 10.0 ** random.integers(3, 10)
    demand = spread(random, 5, 500, n)
    lot, supply = demand * random.uniform(0.1, 0.6, n), demand.sum() * random.uniform(0.4, 0.8)
    winners = random.integers(1, n)

    def constraints(a):
        served = cp.Variable(n, boolean=True, name="served")
        return {
            "off": a <= big * served,
            "lot": a >= lot - big * (1 - served),
            "winners": cp.sum(served) <= winners,
            "supply": cp.sum(a) <= supply,
            "demand": a <= demand,
        }

    def twin(a, served):
        return {"off": a / demand <= served, "lot": a / lot >= served}

    return Case(constraints, demand, twin=twin)


@family
def whole_knapsack(random):
    """Whole jobs, each with its bytes, watts and share of a link."""
    n = bidders(random, most=8)
    copies = random.choice([1, 1, 1, 3], n)
    use = {
        "memory": spread(random, 1e9, 5e11, n).round(),
        "power": spread(random, 50, 3e3, n).round(1),
        "link": spread(random, 1e-6, 1e-4, n),
    }
    use = dict(list(use.items())[: random.integers(1, 4)])
    stock = {name: row @ copies * random.uniform(0.3, 0.8) for name, row in use.items()}

    def constraints(a):
        return {name: row @ a <= stock[name] for name, row in use.items()} | {"jobs": a <= copies}

    return Case(constraints, np.ones(n), indivisible=True)
