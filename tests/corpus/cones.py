"""Power, exponential and semidefinite cones."""

import cvxpy as cp
import numpy as np

from corpus.case import Case, bidders, family, spread


@family
def cobb_douglas(random):
    """Output from capital in dollars and labour in hours, as explicit power cones."""
    n = bidders(random)
    exponent = random.uniform(0.2, 0.8, n)
    dollars, hours = spread(random, 1e4, 1e8), spread(random, 1e2, 1e5)
    output = dollars**exponent * hours ** (1 - exponent)

    def constraints(a):
        capital, labour = cp.Variable(n, name="capital"), cp.Variable(n, name="labour")
        return {
            "technology": cp.PowCone3D(capital, labour, a, exponent),
            "capital": cp.sum(capital) <= n * dollars,
            "labour": cp.sum(labour) <= n * hours,
            "plant": capital >= dollars / 20,
            "staff": labour >= hours / 20,
        }

    def twin(a, capital, labour):
        return {"technology": cp.PowCone3D(capital / dollars, labour / hours, a / output, exponent)}

    units = {"capital": dollars, "labour": hours}
    return Case(constraints, output, units, sizes={"technology": output}, twin=twin, linear=False)


@family
def cubic_energy(random):
    """Clock rates in Hz, where the watts grow as a power of the rate."""
    n, exponent = bidders(random), random.choice([1.5, 2, 2.5, 3])
    rate = random.uniform(1e9, 4e9, n)
    watts = random.uniform(10, 60, n)
    budget = watts.sum() * random.uniform(0.3, 1)
    return Case(
        lambda a: {"heat": (watts / rate**exponent) @ cp.power(a, exponent) <= budget},
        rate,
        worth=1e-9,
        twin=lambda a: {"heat": watts / budget @ cp.power(a / rate, exponent) <= 1},
        linear=False,
    )


@family
def entropy(random):
    """Impressions are all placed, and their mix must stay diverse."""
    n, total = bidders(random, large=0.02), random.choice([1, 1e3, 1e7])
    least = np.log(n) * random.uniform(0.5, 0.95)

    def constraints(a):
        return {"all": cp.sum(a) == total, "diverse": cp.sum(cp.entr(a / total)) >= least}

    return Case(constraints, np.full(n, total / n), linear=False)


@family
def soft_peak(random):
    """A smooth maximum of the loads in several hours, in kW."""
    n, hours = bidders(random), random.integers(2, 7)
    shape, most = random.uniform(0.1, 1, (hours, n)), spread(random, 100, 1e4, n)
    peak = (shape @ most).max() * random.uniform(0.3, 0.9)
    width = peak / random.uniform(5, 30)

    def constraints(a):
        return {"peak": width * cp.log_sum_exp(shape @ a / width) <= peak, "most": a <= most}

    return Case(constraints, most, worth=0.1, linear=False)


@family
def semidefinite(random):
    """The interference of all transmitters, in watts, stays under a mask in every direction."""
    n, antennas = bidders(random, most=6), int(random.integers(2, 5))
    beams = random.normal(size=(n, antennas))
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    loss, mask = spread(random, 1e-9, 1) * spread(random, 0.1, 1, n), np.eye(antennas)
    level = loss.mean() * spread(random, 0.1, 100)

    def received(a):
        return beams.T @ cp.diag(cp.multiply(loss, a)) @ beams

    return Case(
        lambda a: {"mask": received(a) << level * mask},
        level / loss,
        sizes={"mask": 2 * level},
        twin=lambda a: {"mask": received(a) / level << mask},
        linear=False,
    )
