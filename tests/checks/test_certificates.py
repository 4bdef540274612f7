"""Nothing that was done to solve a problem may hide a wrong answer to it."""

import itertools
import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from corpus import FAMILIES
from corpus.judge import draw, judge, solve
from hypothesis import settings
from numpy.testing import assert_allclose
from oracles import CONIC, P, Q, U

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.domains.domain import region_of
from kkt_auction.models import extras
from kkt_auction.solvers import choose

SMALL_SEEDS = {
    family: next(seed for seed in itertools.count(100) if draw(family, seed).case.n <= 6)
    for family in FAMILIES
}


def sabotage(monkeypatch, seed, wildest):
    """Each unit is off by a power of two, up to 2^wildest either way."""
    measure = choose.measured_units

    def wild(form):
        powers = np.random.default_rng(seed).integers(-wildest, wildest + 1, form.width)
        return measure(form) * 2.0**powers

    monkeypatch.setattr(choose, "measured_units", wild)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sabotaged_scaling_gives_the_right_answer_or_none(monkeypatch, family):
    both = settings().max_examples >= 100  # else the families take turns, as this is slow
    for wildest in (12, 70) if both else [(12, 70)[list(FAMILIES).index(family) % 2]]:
        with monkeypatch.context() as patch:
            sabotage(patch, wildest, wildest)
            verdict = judge(family, SMALL_SEEDS[family])
        assert verdict.kind in ("right", "refused"), verdict.why


@pytest.mark.parametrize("family", FAMILIES)
def test_planted_allocations_fail_however_they_are_scaled(monkeypatch, family):
    trial = draw(family, SMALL_SEEDS[family])
    honest, bids = solve(trial), trial.bids[0]
    outcome = honest.run(bids)
    sabotage(monkeypatch, 0, 8)
    auctions = [honest, solve(trial)]
    for auction in auctions[:1]:
        assert auction.verify(bids).ok
    # Where a bidder has a weight, moving it alone leaves the domain or the optimum.
    for bidder in np.flatnonzero(outcome.weights != 0):
        step = 1.0 if trial.case.indivisible else 1e-2 * trial.case.unit[bidder]
        for auction, move in zip(
            itertools.cycle(auctions), (step, -step, 1e9 * step), strict=False
        ):
            allocation = outcome.allocation + move * (np.arange(trial.case.n) == bidder)
            planted = replace(outcome, allocation=allocation)
            monkeypatch.setattr(ka.Auction, "run", lambda *_, planted=planted: planted)
            failures = set(auction.verify(bids).failures)
            assert failures - {"truthfulness"}, (bidder, move)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_a_tiny_bidders_error_counts_beside_a_huge_one(size):
    domain = ka.Domain.linear([[1, 0, 0], [0, 1, 1], [0, 1e-17, -1]], [1e9 * size, size, 1e20])
    auction = ka.Problem([P, Q, U], domain, 0).solve()
    swapped = auction.allocation[..., [0, 2, 1]]
    vars(auction)["allocation"] = swapped
    assert "complementary slackness" in auction.verify().failures


def test_huge_variables_that_cancel_hide_nothing():
    def constraints(a):
        flow = cp.Variable(2, nonneg=True, name="flow")
        return [cp.sum(a) == flow[0] - flow[1], flow[0] - flow[1] <= 1, flow <= 1e20]

    found = region_of(ka.Domain(2, constraints)).maximiser.checker
    points = np.array([[1, 0, 1, 0], [1, 0, 1e3 + 1, 1e3], [5, 0, 1e12, 1e12], [5, 0, 1e19, 1e19]])
    assert found.is_feasible(points, 1e-8).tolist() == [True, True, False, False]


@pytest.mark.parametrize("whole", [False, True])
def test_planted_positions(whole):
    domain = domains.position(3, [1, 0.5, 0.25])
    for change in (lambda a: a[..., ::-1], lambda a: a * 2, lambda a: a * 0):
        auction = ka.Problem([P, Q, U], domain.indivisible() if whole else domain).solve()
        vars(auction)["allocation"] = change(auction.allocation)
        assert {"primal feasibility", "duality gap"} & set(auction.verify().failures)
    auction = ka.Problem([P] * 3, domain, 0).solve()
    vars(auction)["allocation"] = auction.allocation * 0 + [1.75, 0, 0]
    assert "'slots[0]'" in auction.verify().residuals["primal feasibility"].where


def test_extra_constraints_are_evaluated_whatever_was_compiled(monkeypatch):
    model = ka.Problem([U, U], domains.single_item(2)).gm1()
    compiled = extras.Compilation.form

    def loosened(*arguments):
        form = compiled(*arguments)
        return replace(form, b=form.b + 1)

    monkeypatch.setattr(extras.Compilation, "form", loosened)
    with pytest.warns(ka.AuctionWarning, match="extra constraint 'budget"):
        solution = model.solve({"budget": model.payments <= 2})
    assert solution.verify().failures == ("primal feasibility",)


def test_extra_constraints_with_variables_of_their_own():
    model = ka.Problem([U, U], domains.single_item(2)).gm1()
    budget = cp.Variable(2)
    solution = model.solve([model.payments <= budget[None], cp.norm(budget) <= 8**0.5])
    assert solution.revenue == pytest.approx(13 / 6, abs=0.05)
    assert np.linalg.norm(budget.value) == pytest.approx(8**0.5)


def lots(a):
    served = cp.Variable(3, boolean=True)
    return {"least": a >= 0.6 * served, "most": a <= served, "supply": cp.sum(a) <= 1.3}


@pytest.mark.parametrize(
    ("domain", "outside", "culprit"),
    [
        (domains.single_item(3), [0.5, 0.75, 0], "'supply'"),
        (domains.single_item(3), [1, -0.01, 0], "a ≥ 0 of 'bidder 1'"),
        (domains.single_item(3).indivisible(), [0.5, 0.5, 0], "a fraction"),
        (domains.position(3, [1, 0.5]), [0, 1.25, 0], "'slots[0]'"),
        (ka.Domain.linear([[1e-13, 1e-13, 1e-13]], [1e-13]), [0.5, 0.75, 0], "'rows[0]'"),
        (ka.Domain(3, lambda a: {"peak": cp.sum_largest(a, 2) <= 1}), [0.5, 0.51, 0], "'peak'"),
        (ka.Domain(3, CONIC["ball and supply"]), [0.6, 0.8001, 0], "'heat'"),
        (ka.Domain(3, CONIC["exponential"]), [1, 1, 0], "'power'"),
        (ka.Domain(3, lots), [0.3, 0, 0], "the domain"),
    ],
)
def test_an_audit_with_a_domain(domain, outside, culprit):
    priors = [ka.Prior([1, 2], [0.5, 0.5]), U, ka.Prior([3], [1])]
    auction = ka.Problem(priors, domain).solve()
    assert ka.audit(priors, auction.allocation, auction.payments).feasible is None
    honest = ka.audit(priors, auction.allocation, auction.payments, domain=domain)
    assert (honest.feasible, honest.infeasibility) == (True, None)

    allocation = auction.allocation.copy()
    allocation[1, 2, 0] = outside
    found = ka.audit(priors, allocation, auction.payments, domain=domain)
    assert (found.feasible, found.infeasibility.profile) == (False, (1, 2, 0))
    assert culprit in str(found) and "at values (2, 3, 3)" in str(found)


def test_an_audit_refuses_another_problems_domain():
    with pytest.raises(ka.InputError, match="domain has 3 bidders"):
        ka.audit([U], np.zeros((4, 1)), np.zeros((4, 1)), domain=domains.single_item(3))


def every_kind(a):
    kinds = {
        "scalar": cp.Variable(name="scalar", nonneg=True),
        "matrix": cp.Variable((2, 3), name="matrix", bounds=[1, 9]),
        "cube": cp.Variable((2, 3, 2), name="cube"),
        "symmetric": cp.Variable((2, 2), name="symmetric", symmetric=True),
        "diagonal": cp.Variable((2, 2), name="diagonal", diag=True),
        "phasor": cp.Variable(2, name="phasor", complex=True),
        "hermitian": cp.Variable((2, 2), name="hermitian", hermitian=True),
    }
    ties = [variable == a[0] * np.array(PER_UNIT[name]) for name, variable in kinds.items()]
    return [*ties, cp.sum(a) <= cp.Variable(bounds=[0, 1])]


PER_UNIT = {
    "scalar": 7,
    "matrix": np.arange(1, 7).reshape(2, 3),
    "cube": np.arange(12).reshape(2, 3, 2),
    "symmetric": [[1, 2], [2, 3]],
    "diagonal": [[4, 0], [0, 5]],
    "phasor": [1 + 2j, 3 - 4j],
    "hermitian": [[1, 2 + 3j], [2 - 3j, 4]],
}


def test_variables_of_every_kind_keep_their_shape():
    auction = ka.Problem([U, U], ka.Domain(2, every_kind), 0).solve()
    one, batch = auction.run([4, 1]), auction.run([[4, 1], [4, 2], [3, 1]])
    assert list(one.variables) == list(PER_UNIT)
    for name, expected in PER_UNIT.items():
        assert_allclose(one.variables[name], expected, atol=1e-12, strict=False)
        assert batch.variables[name].shape == (3, *np.shape(expected))
    with pytest.raises(KeyError, match=r"No variable is named 'cub'\. Did you mean 'cube'"):
        one.variables["cub"]


def routed(a):
    flow = cp.Variable(2, name="flow", nonneg=True)
    return {"sent": cp.sum(a) == cp.sum(flow), "pipes": cp.norm(flow / [3, 4], "inf") <= 1}


@pytest.mark.parametrize("whole", [False, True])
def test_variables_in_intersections_frames_and_json(tmp_path, whole):
    domain = ka.Domain(2, routed) & ka.Domain(2, lambda a: [cp.norm(a) <= 9]) & ka.Domain(2, routed)
    outcome = ka.Problem([U, U], domain.indivisible() if whole else domain).solve().run([4, 3])
    assert_allclose(
        [outcome.variables[name] for name in ("flow", "flow_2")], [[3, 4]] * 2, atol=1e-6
    )
    assert outcome.to_frame()["variable", "flow[1]"][0] == pytest.approx(4)
    ka.export(outcome, tmp_path / "outcome.json")
    stored = json.loads((tmp_path / "outcome.json").read_text())
    assert stored["variables"]["flow"] == pytest.approx([3, 4])


def test_an_audit_judges_a_table_on_its_own_scale():
    def either(a):
        on = cp.Variable(2, boolean=True)
        return [a <= 1e9 * on, cp.sum(on) <= 1]

    priors, domain = [ka.Prior([1], [1])] * 2, ka.Domain(2, either)
    verdicts = [ka.audit(priors, [a], [a], domain=domain).feasible for a in ([1, 0], [1, 1])]
    assert verdicts == [True, False]
