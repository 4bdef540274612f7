"""The cone kernel against Clarabel and closed forms, and its check against the judge."""

import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from corpus.judge import draw
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import CONIC, ROOT, randoms
from scipy.optimize import brentq

import kkt_auction as ka
from kkt_auction.cones.residuals import Checker
from kkt_auction.domains.domain import region_of
from kkt_auction.solvers.conic.kernel import CompiledCheck
from kkt_auction.solvers.conic.maximiser import Conic
from kkt_auction.support import limits
from kkt_auction.support.tracing import program

OURS = [name for name in CONIC if name != "semidefinite"]
FAMILIES = ["cobb_douglas", "gas_pressure", "radio_bandwidth", "loose_own_conic", "fair_geo_mean"]
NOISY = {
    "noisy rows": lambda a: [cp.norm(a) <= 1, np.array([[1, 1e-13, 0], [0, 1, 1]]) @ a <= [0, 1]],
    "void row": lambda a: [
        cp.norm(a) <= 1,
        np.array([[1, 1e-17, 1], [1e-17, -2e-17, 1e-17]]) @ a <= [1, 0],
    ],
}
quickly = settings(max_examples=max(1, settings.default.max_examples // 10))


@cache
def maximiser(name):
    if name in FAMILIES:
        case = draw(name, 1).case
        return region_of(ka.Domain(case.n, case.constraints)).maximiser
    return region_of(ka.Domain(3, (CONIC | NOISY)[name])).maximiser


def without_kernel(conic):
    twin = Conic(conic.checker, conic.scaling, has_interior=True)
    twin.kernel = None
    return twin


def some_weights(random, conic, count):
    return random.uniform(-0.3, 1, (count, conic.n)) / conic.unit * 10 ** random.uniform(-6, 6)


def radio(gains, budget):
    def constraints(a):
        power = cp.Variable(len(gains), nonneg=True)
        return [a <= cp.log1p(cp.multiply(gains, power)), cp.sum(power) <= budget]

    return ka.Domain(len(gains), constraints)


def water_filling(gains, budget, w):
    level = brentq(lambda t: np.maximum(t * w - 1 / gains, 0).sum() - budget, 0, 1e6, xtol=1e-16)
    return np.log(np.maximum(level * w * gains, 1))


@pytest.mark.parametrize("name", [*OURS, *FAMILIES, *NOISY])
@given(randoms)
@quickly
def test_it_answers_most_profiles_and_agrees_with_clarabel(name, random):
    conic = maximiser(name)
    weights = some_weights(random, conic, 24)
    x, z, error = conic.kernel.solve(weights)
    answered = error <= 1e-12
    assert answered.mean() > 0.6
    assert conic.checker.error(weights, x, z)[answered].max() < 2e-12
    gain = weights * (x[:, : conic.n] - without_kernel(conic).allocate(weights))
    assert (np.abs(gain.sum(axis=1)) < 1e-7 * np.abs(weights) @ conic.unit)[answered].all()


@pytest.mark.parametrize("name", [*OURS, *FAMILIES, *NOISY])
@given(randoms)
@quickly
def test_the_compiled_check_is_the_judges(name, random):
    conic = maximiser(name)
    weights = some_weights(random, conic, 20)
    given_ = [np.repeat(part, 60, axis=0) for part in (weights, *conic.solve(weights))]
    for row in range(len(given_[0])):  # spoil an entry or a whole part, or now and then nothing
        part = given_[random.integers(3)][row]
        place = random.integers(len(part)) if random.random() < 0.8 else slice(None)
        small = random.normal() * 10 ** random.uniform(-9, 0)
        if random.random() < 0.3:
            part[place] += small * np.abs(part).max()
        else:
            with np.errstate(invalid="ignore"):
                part[place] *= random.choice(
                    [*[1 + small] * 6, 1, 0, -1, 1e6, 1e13, np.nan, np.inf]
                )
    expected = conic.checker.error(*given_)
    assert (expected > 1e-7).mean() > 0.2
    assert_allclose(conic.kernel.check.error(*given_), expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("name", ["ball", "exponential", "cubes", "power cone", "cobb_douglas"])
@given(randoms)
@quickly
def test_the_check_agrees_where_only_the_cones_are_at_fault(name, random):
    """Prices of 0 at weights of 0 leave only infeasibility, which other residuals could hide."""
    conic = maximiser(name)
    x, z = conic.solve(some_weights(random, conic, 200))
    x *= 1 + random.normal(size=x.shape) * 10 ** random.uniform(-9, 0, (200, 1))
    arguments = np.zeros((200, conic.n)), x, 0 * z
    expected = conic.checker.error(*arguments)
    assert_allclose(conic.kernel.check.error(*arguments), expected, rtol=1e-6, atol=1e-13)


def test_the_check_agrees_on_huge_variables_that_cancel():
    def constraints(a):
        flow = cp.Variable(2, nonneg=True, name="flow")
        return [cp.sum(a) == flow[0] - flow[1], flow[0] - flow[1] <= 1, cp.SOC(cp.Constant(2), a)]

    conic = region_of(ka.Domain(2, constraints)).maximiser
    x, z = conic.solve(np.ones((4, 2)))
    x[:, conic.form.variables["flow"].matrix.indices] += [[0], [1e6], [1e12], [1e15]]
    expected = conic.checker.error(np.ones((4, 2)), x, z)
    assert expected[0] < 1e-12 < 1e-9 < expected[-1]
    assert_allclose(conic.kernel.check.error(np.ones((4, 2)), x, z), expected, atol=1e-13)


def test_the_check_agrees_where_natural_sizes_are_in_doubt():
    conic, random = maximiser("exponential"), np.random.default_rng(0)
    doubtful = Checker(conic.form)
    doubtful.scales = replace(conic.checker.scales, sizes=conic.checker.scales.sizes / 1e3)
    weights = some_weights(random, conic, 100)
    x, z = conic.solve(weights)
    weights *= 1 + 1e-4 * random.normal(size=weights.shape)
    expected = doubtful.error(weights, x, z)
    assert_allclose(CompiledCheck(doubtful).error(weights, x, z), expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("name", ["ball and supply", "entropy", "cubes", "long power cone"])
def test_an_answer_depends_on_w_alone(name, monkeypatch):
    conic, random = maximiser(name), np.random.default_rng(0)
    weights = random.integers(-1, 5, (150, 3)).astype(float)  # ties, and so flat faces
    monkeypatch.setattr(limits, "UNCOMPILED_SECONDS", 0)
    expected = np.hstack(conic.solve(weights))
    order = random.permutation(150)
    copy = pickle.loads(pickle.dumps(conic))
    assert_array_equal(np.hstack(copy.solve(weights[order])), expected[order])
    for row in order[:10]:
        assert_array_equal(np.hstack(conic.solve(weights[[row]])), expected[[row]])
    monkeypatch.setattr(limits, "UNCOMPILED_SECONDS", np.inf)
    monkeypatch.setattr(program, "_spent_in_numpy", 0.0)
    assert_array_equal(np.hstack(conic.solve(weights)), expected)
    assert 0 < program._spent_in_numpy < np.inf


def test_a_flat_face_gives_its_centre():
    shares = maximiser("ball and supply").allocate(np.array([[2.0, 2, 2], [2, 2, 2e-3]]))
    assert_allclose(shares[0], 0.5, atol=1e-7)
    assert shares[1, 0] == pytest.approx(shares[1, 1], abs=1e-9)


def test_an_unserved_bidder_at_an_apex_costs_no_accuracy():
    weights = np.random.default_rng(0).uniform([-1, 0.1, 0.1], [0, 1, 1], (50, 3))
    roots = np.sqrt(np.maximum(weights, 0))
    expected = roots / (roots**3).sum(axis=1, keepdims=True) ** (1 / 3)
    assert maximiser("cubes").clarabel_share(weights) == 0
    assert_allclose(maximiser("cubes").allocate(weights), expected, atol=1e-11)


@pytest.mark.parametrize("threads", ["1", "3"])
def test_radio_payments_are_those_of_water_filling(threads, monkeypatch):
    monkeypatch.setenv("KKT_AUCTION_THREADS", threads)
    monkeypatch.setattr(limits, "SHARED_SECONDS", 0)
    random, values = np.random.default_rng(0), np.arange(1.0, 7)
    gains, bids = random.uniform(0.5, 8, 40), random.choice(values, 40)
    domain = radio(gains, 10)
    outcome = ka.Problem([ka.Prior(values, [1 / 6] * 6)] * 40, domain, 0).solve().run(bids)
    shares = water_filling(gains, 10, bids)
    payments = bids * shares
    for i, bid in enumerate(bids):
        for value in values[values < bid]:
            payments[i] -= water_filling(gains, 10, np.where(np.arange(40) == i, value, bids))[i]
    assert_allclose(outcome.allocation, shares, atol=1e-11)
    assert_allclose(outcome.payments, payments, atol=1e-10)


def test_clarabel_takes_what_the_kernel_gets_wrong(monkeypatch):
    conic, weights = (
        region_of(ka.Domain(3, CONIC["ball"])).maximiser,
        np.array([[1.0, 2, 2], [0, 3, 4]]),
    )
    honest = conic.effort.seconds
    constants = conic.kernel._plain[1].constants
    constants *= 1.001
    monkeypatch.setattr(conic.kernel, "_at_apex", [])
    assert conic.clarabel_share(weights) == 1
    assert_allclose(conic.allocate(weights), weights / [[3], [5]], atol=1e-12)
    del conic.effort
    assert conic.effort.seconds > 10 * honest


@pytest.mark.parametrize("limit", ["KERNEL_ENTRIES", "TRACED_STEPS"])
def test_clarabel_takes_what_is_large_or_semidefinite(limit, monkeypatch):
    assert maximiser("ball").method == "interior_point"
    assert maximiser("semidefinite").method == "clarabel"
    monkeypatch.setattr(limits, limit, 5)
    conic = region_of(ka.Domain(3, CONIC["ball"])).maximiser
    assert conic.method == "clarabel"
    assert_allclose(conic.allocate(np.array([[1.0, 2, 2]])), [[1 / 3, 2 / 3, 2 / 3]], atol=1e-12)


def test_the_readme_example_loads_no_numba():
    example = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
    script = example + "import sys; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True)


def test_a_check_too_long_to_trace_does_not_lose_the_kernel(monkeypatch):
    def radio(a):
        power = cp.Variable(a.size, nonneg=True)
        return [a <= cp.log1p(power), cp.sum(power) <= 3]

    checked = region_of(ka.Domain(6, radio)).maximiser.kernel.check.program
    monkeypatch.setattr(limits, "TRACED_STEPS", len(checked.instructions))
    auction = ka.Problem([ka.Prior([1, 2], [0.5, 0.5])] * 6, ka.Domain(6, radio), 0).solve()
    assert auction.method == "interior_point"
    assert auction.run([2] * 6).allocation == pytest.approx([np.log(1.5)] * 6, rel=1e-10)
