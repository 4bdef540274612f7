"""Smooth costs against closed forms, and the prices of fixed quantities against differences."""

import cvxpy as cp
import numpy as np
import pytest
from corpus import programs
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import U, all_bids, randoms

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.checks.optimality import certify_tables
from kkt_auction.domains.domain import region_of
from kkt_auction.support import limits

ASKS = ka.Costs([1, 2, 3, 4], [0.25] * 4)
LOAD = ka.Prior([20, 50, 120, 300], [0.25] * 4)


@pytest.fixture(params=["kernel", "Clarabel and Newton's method", "any structure"])
def either_method(request, monkeypatch):
    if request.param != "any structure":
        request.getfixturevalue("no_structure")
    if request.param == "Clarabel and Newton's method":
        monkeypatch.setattr(limits, "KERNEL_ENTRIES", 0)


def boxed(n, most, cost):
    return ka.Domain(n, lambda a: {"most": a <= most, "cost": cp.Minimize(cost(a))})


def merit_order(asks, blocks, top, slope):
    """What each seller sells under the demand curve  top − slope · total."""
    order = np.argsort(asks)
    before = np.cumsum(blocks[order]) - blocks[order]
    return np.clip((top - asks[order]) / slope - before, 0, blocks[order])[np.argsort(order)]


@pytest.mark.parametrize("n", [3, 40])
def test_losers_under_a_demand_curve_get_and_pay_exactly_nothing(n, either_method):
    random = np.random.default_rng(n)
    blocks, costs = random.uniform(10, 100, n), np.sort(random.uniform(5, 90, (n, 4)))
    slope = 200 / blocks.sum()
    domain = boxed(n, blocks, lambda a: slope / 2 * cp.sum(a) ** 2 - 100 * cp.sum(a))
    auction = ka.Problem([ka.Costs(row, [0.25] * 4) for row in costs], domain, 0).solve()
    asks = costs[:, 1]
    outcome, sold = auction.run(asks), merit_order(asks, blocks, 100, slope)
    paid = asks * sold
    for i, k in np.ndindex(n, 2):
        raised = np.where(np.arange(n) == i, costs[i, 2 + k], asks)
        paid[i] += (costs[i, 2 + k] - costs[i, 1 + k]) * merit_order(raised, blocks, 100, slope)[i]
    assert (sold == 0).any()
    assert_allclose(outcome.allocation, sold, rtol=1e-12)  # so zeros are exact
    assert_allclose(outcome.payments, -paid, rtol=1e-12)
    assert auction.verify(asks).ok


def test_a_bidder_who_just_breaks_even_gets_exactly_nothing(either_method):
    domain = boxed(2, 9, lambda a: cp.sum(a) ** 2 + cp.sum_squares(a))
    outcome = ka.Problem([U, U], domain, 0).solve().run([4, 2])
    assert outcome.allocation.tolist() == [pytest.approx(1, rel=1e-14), 0]


SMOOTH = {  # the cost, and the share at which its slope is w
    "a square": (cp.square, lambda w: w / 2),
    "a cube": (lambda a: a**3, lambda w: (w / 3) ** 0.5),
    "a low power": (lambda a: a**1.25, lambda w: (w / 1.25) ** 4),
    "an odd power": (lambda a: a**np.pi, lambda w: (w / np.pi) ** (1 / (np.pi - 1))),
    "an exponential": (lambda a: cp.exp(a) / 2, lambda w: np.log(2 * w)),
    "entropy": (lambda a: -cp.entr(a), lambda w: np.exp(w - 1)),
    "a logarithm": (lambda a: 5 * a - cp.log(a), lambda w: 1 / (5 - w)),
    "a root": (lambda a: 5 * a - cp.sqrt(a), lambda w: 0.25 / (5 - w) ** 2),
    "a reciprocal": (lambda a: 5 * a + cp.inv_pos(a), lambda w: (5 - w) ** -0.5),
    "a nested square": (lambda a: cp.square(cp.pos(a - 1)), lambda w: 1 + w / 2),
}


@pytest.mark.parametrize("most", [200, 1e12])
@pytest.mark.parametrize("name", SMOOTH)
def test_each_smooth_cost_is_solved_to_rounding(name, most, either_method):
    cost, share = SMOOTH[name]
    auction = ka.Problem([U, U], boxed(2, most, lambda a: cp.sum(cost(a))), 0).solve()
    shares = share(all_bids([U, U]))
    assert_allclose(auction.allocation.reshape(-1, 2), shares, rtol=1e-11)
    assert auction.cost == pytest.approx(cost(cp.Constant(shares)).value.sum() / 16, rel=1e-11)
    assert auction.verify().ok


@pytest.mark.parametrize("name", SMOOTH)
def test_the_full_programs_reach_the_same_optimum(name):
    problem = ka.Problem([U, U], boxed(2, 3, lambda a: cp.sum(SMOOTH[name][0](a))), 0.5)
    for solution in (problem.gm1().solve(), problem.gm2().solve()):
        assert solution.objective == pytest.approx(problem.solve().objective, rel=1e-6)
        assert solution.verify().ok


@pytest.mark.parametrize("most", [1e3, 1e6, 1e20])
@pytest.mark.parametrize("alpha", [0, 1])
def test_a_cubic_cost_with_values_far_apart(alpha, most, either_method):
    prior = ka.Prior([1, 2, 1e9], [0.5, 0.499, 0.001])
    auction = ka.Problem([prior] * 2, boxed(2, most, lambda a: cp.sum(a**3)), alpha).solve()
    shares = np.minimum((np.maximum(auction.ironed_values[0], 0) / 3) ** 0.5, most)
    assert_allclose(auction.allocation[..., 0], np.c_[shares, shares, shares], rtol=1e-10)
    assert auction.verify().ok


@pytest.mark.parametrize("seed", [101, 127, 128])
def test_powers_in_a_constraint_beside_hopeless_bidders(seed):
    problem = programs.draw("cubic_energy", seed)
    auction = problem.solve()
    assert auction.objective == pytest.approx(problem.gm1().solve().objective, rel=1e-6)
    assert auction.verify().ok


@pytest.mark.parametrize("most", [30, 1e20])
def test_costs_that_keep_their_cones_or_kinks_under_loose_bounds(most):
    for cost, shares in (
        (lambda a: cp.square(cp.norm(a)), [2, 1]),
        (lambda a: 5 * cp.pos(cp.sum(a) - 1.5), [1.5, 0]),
    ):
        auction = ka.Problem([U, U], boxed(2, most, cost)).solve()
        assert auction.run([4, 3]).allocation == pytest.approx(shares, rel=1e-9)
        assert auction.verify().ok


def test_a_cost_that_is_constant_on_the_domain_changes_the_prices_alone():
    domain = domains.tender(2, 1).with_cost(lambda a: cp.exp(cp.sum(a)))
    auction = ka.Problem([ASKS] * 2, domain).solve()
    assert auction.objective == pytest.approx(-11 / 4 - np.e, rel=1e-13)
    assert auction.verify().ok


@pytest.mark.parametrize("two_rows", [False, True])
def test_a_constant_cost_does_not_drown_the_weights(two_rows, either_method):
    def fifty(a):
        total = [cp.sum(a) <= 50, cp.sum(a) >= 50] if two_rows else [cp.sum(a) == 50]
        return {"total": total, "most": a <= 30, "cost": cp.Minimize(cp.exp(cp.sum(a)))}

    auction = ka.Problem([ASKS] * 3, ka.Domain(3, fifty)).solve()
    outcome = auction.run([2, 3, 1])
    assert_allclose(outcome.allocation, [20, 0, 30], rtol=1e-14)
    assert abs(outcome.prices[f"total[{int(two_rows)}]"]) == pytest.approx(np.exp(50))
    assert auction.verify(outcome.bids).ok


@pytest.mark.parametrize(
    ("domain", "share"),
    [
        (lambda: domains.digital_good(500).with_cost(lambda a: cp.sum(a) ** 2 / 10), 20 / 125),
        (lambda: ka.Domain(500, lambda a: [a <= 1, cp.sum(a) ** 2 <= 100]), 10 / 125),
    ],
)
def test_the_square_of_a_long_sum_keeps_the_kernel_sparse(domain, share, no_structure):
    auction, bids = ka.Problem([U] * 500, domain()).solve(), np.resize([1, 2, 3, 4], 500)
    assert_allclose(auction.run(bids).allocation, share * (bids == 4), rtol=1e-9)
    assert auction._maximiser.method == "interior_point"


def test_the_certificate_judges_the_true_gradient_and_names_what_was_written():
    auction = ka.Problem([LOAD] * 2, dispatch([0, 0], [150, 200]), 0).solve()
    x, z = (table.copy() for table in auction._solutions)
    x[..., 2:] += [1e-3, -1e-3]
    found = certify_tables(auction._rule, auction.allocation, auction.payments, x, z)
    assert not found.ok and "'most[0]'" in str(found) and "compiled" not in str(found)

    auction = ka.Problem([U], boxed(1, 9, lambda a: cp.sum(a**3))).solve()
    x, z = auction._solutions
    found = certify_tables(auction._rule, auction.allocation * 0.9999, auction.payments, x, z)
    assert "stationarity" in found.failures


def test_rows_of_cvxpys_making_are_named_after_their_source():
    def constraints(a):
        g = cp.Variable(2, name="g", bounds=[0, 3])
        return {"peak": cp.max(cp.abs(a - g)) <= 1, "cost": cp.Minimize(cp.norm1(g - 1))}

    form = region_of(ka.Domain(2, constraints)).maximiser.form
    assert {form.row_name(row) for row in range(len(form.b))} == {
        "constraint 'peak'",
        "the bounds of variable 'g[0]'",
        "the bounds of variable 'g[1]'",
        "the definition of the cost, or of a variable",
    }


def dispatch(least, most, shape=cp.sum_squares):
    def constraints(a):
        g = cp.Variable(2, name="g")
        return {
            "demand": a <= 400,
            "balance": cp.sum(a) == cp.sum(g),
            "least": g >= least,
            "most": g <= most,
            "fuel": cp.Minimize(np.array([150, 10]) @ g + 0.001 * shape(g)),
        }

    return ka.Domain(2, constraints)


@pytest.mark.parametrize("shape", [cp.sum_squares, lambda g: cp.sum(g**2.5), cp.norm1])
@pytest.mark.parametrize("level", [100, 0])
def test_a_fixed_plant_has_its_net_price_on_the_side_that_holds(level, shape, either_method):
    def solved(least, most):
        return ka.Problem([LOAD] * 2, dispatch([least, 0], [most, 200], shape), 0).solve()

    auction, step = solved(level, level), 1e-4
    least, most = (auction.prices[name][..., 0] for name in ("least", "most"))
    assert not np.minimum(least, most).any() and auction.verify().ok
    gain = (solved(level, level + step).objective - auction.objective) / step
    assert most.mean() == pytest.approx(gain, rel=1e-5)
    if level:
        gain = (solved(level - step, level).objective - auction.objective) / step
        assert least.mean() == pytest.approx(gain, rel=1e-5)


def test_the_full_program_nets_those_prices_too():
    solution = ka.Problem([LOAD] * 2, dispatch([100, 0], [100, 200]), 0).gm1().solve()
    assert not np.minimum(solution.psi["least"], solution.psi["most"])[..., 0].any()
    assert solution.verify().ok


@pytest.mark.parametrize(
    "curved", [lambda a: cp.Minimize(cp.sum_squares(a)), lambda a: cp.norm(a) <= 2]
)
def test_other_implied_equalities_have_the_least_prices(curved, either_method):
    def solved(rows):
        return ka.Problem([U] * 3, ka.Domain(3, lambda a: rows(a) | {"x": curved(a)}), 0).solve()

    closed = solved(lambda a: {"closed": a[0] + a[1] <= 0, "most": a <= 9}).run([3, 2, 1])
    assert closed.prices["closed"] == pytest.approx(3, rel=1e-12)
    assert_array_equal(closed.allocation[:2], 0)
    cycle = solved(lambda a: {"cycle": a <= a[[1, 2, 0]], "most": a <= 9}).run([4, 1, 1])
    assert_allclose(cycle.prices["cycle"], [2, 1, 0], rtol=1e-11)


def test_a_root_of_a_plant_that_is_out_has_no_price_and_a_logarithm_no_cost():
    with pytest.warns(ka.AuctionWarning, match="infinitely steep"):
        auction = ka.Problem([ASKS] * 2, boxed(2, [0, 5], lambda a: -4 * cp.sum(a**0.5))).solve()
    assert_allclose(auction.run([1, 2]).allocation, [0, 4 / 9], rtol=1e-12)
    assert auction.verify().ok
    with pytest.raises(ka.NoMultipliersError, match="infinitely steep"):
        auction.expected_prices()
    with pytest.raises(ka.InfeasibleError, match="cost is infinite"):
        ka.Problem([ASKS] * 2, boxed(2, [0, 5], lambda a: -cp.sum(cp.log(a)))).solve()


@pytest.mark.parametrize("cost", [lambda y: -cp.log(y), lambda y: -y + cp.exp(-y), lambda y: -y])
def test_a_cost_with_no_lower_limit_is_refused(cost):
    domain = boxed(1, 1, lambda a: cp.sum_squares(a) + cost(cp.Variable()))
    with pytest.raises(ka.InputError, match="no lower limit"):
        ka.Problem([U], domain).solve()


@settings(max_examples=8)
@given(randoms)
def test_twins_share_and_no_answer_depends_on_its_batch(random):
    domain = boxed(4, 2, lambda a: cp.sum(a) ** random.choice([1.5, 2, 3]) / 3)
    auction, bids = ka.Problem([U] * 4, domain).solve(), random.integers(1, 5, (6, 4))
    bids[:, 1] = bids[:, 0]
    together = auction.run(bids).allocation
    assert_allclose(together[:, 0], together[:, 1], rtol=1e-9)
    assert_array_equal(together, [auction.run(row).allocation for row in bids])


def test_whole_units_with_a_dispatch_behind_them():
    def plants(a):
        g = cp.Variable(2, name="g", bounds=[0, np.array([9, 0])])
        return [a <= 2, cp.sum(a) == cp.sum(g), cp.Minimize(cp.sum(g**3) / 9)]

    outcome = ka.Problem([U, U], ka.Domain(2, plants).indivisible(), 0).solve().run([4, 3])
    assert outcome.allocation.tolist() == [2, 1]
    assert outcome.cost == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("rest", [lambda a: 0, cp.sum, lambda a: cp.sum_squares(a) / 100])
def test_constraints_inside_a_cost_are_honoured(rest):
    def cost(a):
        return 2 * cp.transforms.indicator([cp.sum(a) <= 1]) + rest(a)

    domain = domains.digital_good(3).with_cost(cost)
    outcome = ka.Problem([U] * 3, domain).solve().run([4, 3, 3])
    assert outcome.allocation.tolist() == [1, 0, 0]
    assert outcome.prices["cost[0]"] > 0
    assert not ka.audit([U] * 3, *np.ones((2, 4, 4, 4, 3)), domain=domain).feasible


def test_a_cost_confines_the_allocation_to_where_it_is_defined():
    domain = domains.digital_good(2).with_cost(lambda a: 0 * -cp.sqrt(0.5 - cp.sum(a)))
    assert ka.Problem([U, U], domain).solve().run([4, 3]).allocation.tolist() == [0.5, 0]


@pytest.mark.parametrize("temperature", [1, 0.01])
def test_entropy_gives_the_logit_shares_however_small(temperature, either_method):
    domain = domains.single_item(3).with_cost(lambda a: -temperature * cp.sum(cp.entr(a)))
    auction = ka.Problem([U] * 3, domain).solve()
    bids = all_bids([U] * 3)[::5]
    shares = np.exp((2 * bids - 4) / temperature - 1)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    assert_allclose(auction.run(bids).allocation, shares, rtol=1e-9, atol=1e-18)
    assert auction.verify([4, 3, 0]).ok and auction.reserves.shape == (3,)


def test_a_barrier_that_needs_the_abstainers_leaves_no_reserve():
    domain = ka.Domain(3, lambda a: [cp.sum(a) == 2, cp.Maximize(cp.sum(cp.log(1.5 - a)))])
    assert np.isnan(ka.Problem([U] * 3, domain).solve().reserves).all()


@pytest.mark.parametrize("benefit", [lambda a: 200 * cp.geo_mean(a + 1), lambda a: cp.sum(a**0.5)])
def test_a_benefit_does_not_keep_abstainers_in(benefit):
    domain = boxed(3, 100, lambda a: 100 * cp.sum(a) - benefit(a))
    auction = ka.Problem([LOAD] * 3, domain).solve()
    assert not auction.run([5, 5, 5]).allocation.any()
    assert auction.verify([300, 5, 5]).ok


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("power", [2, 3])
def test_fair_ties_under_a_cost_take_the_least_norm(power, order, either_method):
    most = np.array([5, 100, 400])[order]
    domain = boxed(3, most, lambda a: 2500 / power * (cp.sum(a) / 50) ** power)
    outcome = ka.Problem([LOAD] * 3, domain, 0, "fair").solve().run([[50] * 3, [20, 50, 20]])
    assert_allclose(outcome.allocation[0], np.array([5, 22.5, 22.5])[order], rtol=1e-5)
    assert outcome.allocation[0].sum() == pytest.approx(50, rel=1e-12)
    assert most[1] == 5 or not outcome.allocation[1, [0, 2]].any()


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("p", [1.01, 1.05, 1.2])
def test_a_power_just_above_one_at_and_near_no_output(p, limited, either_method):
    def market(a):
        g = cp.Variable(2, name="output")
        cost = cp.Minimize(np.array([10, 52]) @ g + 20 * cp.power(g[1], p))
        heat = {"heat": cp.norm(a) <= 500} if limited else {}
        return {"balance": cp.sum(a) == cp.sum(g), "on": g >= 0, "most": g <= 80, "c": cost, **heat}

    bids = np.array([30, 51.9, 53, 56, 65, 72])
    priors = [ka.Prior(bids, [1 / 6] * 6), ka.Prior([1], [1])]
    auction = ka.Problem(priors, ka.Domain(2, market), 0).solve()
    outcome = auction.run(np.c_[bids, np.ones(6)])
    output = (np.maximum(bids - 52, 0) / (20 * p)) ** (1 / (p - 1))
    assert_allclose(outcome.allocation[:, 0], 80 + output, rtol=1e-9)
    assert_allclose(outcome.prices["balance"], bids, rtol=1e-9)
    assert auction.verify().ok
