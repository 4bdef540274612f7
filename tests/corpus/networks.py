"""Power, freight, gas and radio."""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from corpus.case import Case, bidders, family, spread
from corpus.pglib import Grid


def mesh(random, nodes, chords):
    """Tails and heads of a random tree, then of some further edges."""
    edges = [(random.integers(node), node) for node in range(1, nodes)]
    edges += [random.choice(nodes, 2, replace=False) for _ in range(chords)]
    return np.transpose(edges)


def outflow(nodes, tail, head):
    """Nodes by edges: 1 where an edge leaves, and -1 where it arrives."""
    return np.eye(nodes)[:, tail] - np.eye(nodes)[:, head]


def invented_grid(random):
    n = bidders(random, large=0.08)
    buses = n + int(random.integers(1, 2 + n // 2))
    tail, head = mesh(random, buses, 1 + buses // 3)
    load = np.zeros(buses)
    load[random.choice(buses, n, replace=False)] = spread(random, 1, 400, n).round(1)
    sites = random.choice(buses, 1 + buses // 4)
    return Grid(
        load=load,
        shunt=np.zeros(buses),
        tail=tail,
        head=head,
        susceptance=100 / spread(random, 5e-4, 0.5, len(tail)),
        rating=spread(random, 20, 900, len(tail)).round(),
        sites=sites,
        pmin=np.zeros(len(sites)),
        pmax=1.5 * load.sum() * random.dirichlet(np.full(len(sites), 3)),
    )


@family
def grid_angles(random):
    return invented_grid(random).case("angles")


@family
def grid_ptdf(random):
    return invented_grid(random).case("ptdf")


@family
def multicommodity(random):
    """Each bidder routes its own traffic, in tonnes or in bits per second."""
    n, nodes = bidders(random), int(random.integers(3, 8))
    tail, head = mesh(random, nodes, nodes // 2)
    links = outflow(nodes, np.r_[tail, head], np.r_[head, tail])
    ends = outflow(nodes, *np.transpose([random.permutation(nodes)[:2] for _ in range(n)]))
    size = random.choice([1e3, 1e10])
    capacity = size * spread(random, 0.1, 4, links.shape[1])
    demand = size * spread(random, 0.05, 2, n)

    def constraints(a):
        flow = cp.Variable((len(capacity), n), nonneg=True, name="flow")
        return {
            "conservation": links @ flow == ends @ cp.diag(a),
            "capacity": cp.sum(flow, axis=1) <= capacity,
            "demand": a <= demand,
        }

    return Case(constraints, demand, {"flow": demand}, worth=50 / size)


@family
def loop_flows(random):
    """Any flow is one particular flow plus a circulation, which a null space describes."""
    n = bidders(random, large=0.05)
    pipes = outflow(n + 1, *mesh(random, n + 1, 1 + n // 4))
    particular = np.linalg.pinv(pipes) @ np.vstack([np.ones(n), -np.eye(n)])
    loops = null_space(pipes)
    capacity, demand = spread(random, 500, 2e4, len(loops)), spread(random, 200, 5e3, n)

    def constraints(a):
        circulation = cp.Variable(loops.shape[1], name="circulation")
        flow = cp.Variable(len(loops), name="flow")
        return {
            "routing": flow == particular @ a + loops @ circulation,
            "capacity": cp.abs(flow) <= capacity,
            "demand": a <= demand,
        }

    return Case(constraints, demand, {"circulation": 1e3, "flow": capacity}, worth=2)


@family
def counterflow(random):
    """Transmission rights: a bidder who flows against the rest makes room for them."""
    n, lines = bidders(random, large=0.1), random.integers(1, 7)
    shift = random.uniform(-1, 1, (lines, n)).round(3) * (random.random((lines, n)) < 0.7)
    request, limit = spread(random, 5, 500, n).round(), spread(random, 10, 300, lines).round()
    return Case(
        lambda a: {"lines": cp.abs(shift @ a) <= limit, "request": a <= request}, request, worth=8
    )


@family
def gas_pressure(random):
    """Weymouth's law on a tree, relaxed to a cone. Flows are in kg/s and pressures in Pa²."""
    n = bidders(random)
    tail, head = mesh(random, n + 1, 0)
    carried = -np.linalg.inv(outflow(n + 1, tail, head)[1:]).round()
    demand = spread(random, 5, 100, n)
    peak = carried @ demand
    low, high = random.uniform(30e5, 45e5) ** 2, random.uniform(60e5, 85e5) ** 2
    resistance = (high - low) / peak**2 * spread(random, 0.2, 5, n)

    def constraints(a):
        squared = cp.Variable(n + 1, name="squared_pressure")
        loss = cp.multiply(resistance, cp.square(carried @ a))
        return {
            "weymouth": loss <= squared[tail] - squared[head],
            "lowest": squared >= low,
            "highest": squared <= high,
            "demand": a <= demand,
        }

    def twin(a, squared_pressure):
        loss = cp.square(cp.multiply(np.sqrt(resistance / high), carried @ a))
        return {"weymouth": loss <= (squared_pressure[tail] - squared_pressure[head]) / high}

    units = {"squared_pressure": high}
    return Case(constraints, demand, units, worth=0.3, twin=twin, linear=False)


@family
def radio_power(random):
    """Shannon rates, in nats or in bits per second, from a budget in watts."""
    n = bidders(random, large=0.02)
    gain, budget = spread(random, 1, 1e5, n), spread(random, 0.1, 40)
    band = random.choice([1, 180e3 / np.log(2), 20e6 / np.log(2)])
    share = budget / n

    def constraints(a):
        power = cp.Variable(n, nonneg=True, name="power")
        return {
            "channel": a <= band * cp.log1p(cp.multiply(gain, power)),
            "budget": cp.sum(power) <= budget,
        }

    def twin(a, power):
        top = 1 + gain * share
        return {"channel": a / band <= np.log(top) + cp.log((1 + cp.multiply(gain, power)) / top)}

    rate = band * np.log1p(gain * budget)
    return Case(constraints, rate, {"power": share}, worth=1 / band, twin=twin, linear=False)


@family
def radio_bandwidth(random):
    """A band in Hz is split among stations of fixed power; rates are in nats per second."""
    n, total = bidders(random), random.choice([1.4e6, 20e6, 100e6])
    signal = total * spread(random, 0.1, 1e3, n)  # received power over noise per Hz

    def constraints(a):
        band = cp.Variable(n, name="band")
        return {
            "channel": a <= -cp.rel_entr(band, band + signal),
            "control": band >= total / 200,
            "spectrum": cp.sum(band) <= total,
        }

    def twin(a, band):
        top = 1 + signal / total
        rate = -cp.rel_entr(band / total, (band + signal) / (total * top))
        return {"channel": a / total <= rate + cp.multiply(np.log(top), band / total)}

    rate = total * np.log1p(signal / total)
    units, sizes = {"band": total / n}, {"channel": rate}
    return Case(constraints, rate, units, worth=1e-6, sizes=sizes, twin=twin, linear=False)
