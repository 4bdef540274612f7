import pickle
from fractions import Fraction
from itertools import combinations

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import CASES, cycle_matrix, quick, seeds
from witnesses import (
    answers,
    brute_force_vertices,
    checked,
    has_whole_dual,
    is_vertex_of_hull,
    lifted,
    subset_system,
)

from benchmarks.integrality import network_matrix
from kkt_auction import domains
from kkt_auction.domains import Domain
from kkt_auction.integrality import check_integrality, search
from kkt_auction.support.errors import InputError, TooLargeError

HALF = Fraction(1, 2)


def checked_both_ways(domain):
    """The search usually refutes first, so also let enumeration answer alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "search", lambda *arguments: None)
        enumerated = checked(domain)
    result = checked(domain)
    assert answers(result) == answers(enumerated)
    return result, enumerated


@pytest.mark.parametrize(
    "case", [case for case in CASES if case["tdi"] is not None], ids=lambda case: case["name"]
)
def test_labelled_systems(case):
    b = [Fraction(bound) for bound in case["b"]]
    result, _ = checked_both_ways(Domain.linear(case["G"], [float(bound) for bound in b]))
    assert answers(result) == (case["tu"], case["tdi"], case["integral"])
    assert [part.tolist() for part in result.rows()] == [case["G"], b]


@settings(quick, max_examples=60)
@given(seeds, st.integers(1, 3), st.integers(1, 4), st.sampled_from([1, 1, 2]), st.booleans())
def test_random_systems_agree_with_brute_force(rng, n, m, scale, with_equality):
    G, b = rng.choice([-1, 0, 1, 1, 2], (m, n)) / scale, rng.choice([0, 1, 1, 2, 3, 0.5], m)
    if with_equality:
        G, b = np.vstack([G, -G[0]]), np.r_[b, -b[0]]
    result, _ = checked_both_ways(Domain.linear(G, b))
    G, b = result.rows()
    vertices = brute_force_vertices(G, b, n)
    assert result.integral.holds is all(x.denominator == 1 for point in vertices for x in point)
    assert result.tdi.holds is not None
    if result.tdi.holds and vertices:
        # Rounding down a positive combination of the rows keeps the maximum finite.
        for objective in np.floor(2 * rng.random((5, len(G))) @ G.astype(float)):
            assert has_whole_dual(G, b, n, objective)


@settings(quick, max_examples=40)
@given(seeds)
def test_projections_agree_with_brute_force(rng):
    box = np.vstack([np.eye(4), -np.eye(4)[2:]])
    G = np.vstack([rng.integers(-1, 3, (2, 4)), box])
    results = checked_both_ways(lifted(2, G, np.r_[rng.integers(0, 4, 2), 2, 2, 1, 1, 0, 0]))
    shadows = {vertex[:2] for vertex in brute_force_vertices(*results[0].rows(), 2)}
    fractional = [point for point in shadows if any(x.denominator > 1 for x in point)]
    extreme = [point for point in fractional if is_vertex_of_hull(point, shadows)]
    for result in results:
        assert result.integral.holds is (not extreme)
        assert not extreme or result.integral.witness.vertex in extreme


@pytest.mark.parametrize(
    ("G", "b", "expected"),
    [
        ([[1]], [0.5], (True, True, False)),
        ([[2]], [2], (False, False, True)),
        ([[0.5]], [0.5], (False, True, True)),
        ([[2 / 3]], [2], (False, False, True)),
        ([[0.1, 0.1]], [0.1 + 0.2], (False, True, True)),
        ([[0.5, 0.25]], [1], (False, False, True)),  # the dual 2 leaves −a₂ ≤ 0 a half
        ([[1, 1]], [1 + 1e-12], (True, True, False)),
        ([[2, -2]], [1], (False, False, False)),  # unbounded
        ([[1, -2]], [1], (False, True, True)),  # unbounded
        ([[2, 3]], [-1], (False, True, True)),  # empty
        ([[0]], [-0.5], (True, True, True)),  # empty
        ([[2]], [np.inf], (True, True, True)),
    ],
)
def test_small_systems(G, b, expected):
    assert answers(checked_both_ways(Domain.linear(G, b))[0]) == expected


def test_matchings_are_tdi_only_with_their_odd_sets():
    graph = nx.wheel_graph(6)
    degrees = nx.incidence_matrix(graph).toarray()
    odd_sets = [list(nodes) for size in (3, 5) for nodes in combinations(graph, size)]
    G = np.vstack([degrees, [degrees[nodes].sum(axis=0) == 2 for nodes in odd_sets]])
    b = [1] * 6 + [len(nodes) // 2 for nodes in odd_sets]
    assert answers(checked(Domain.linear(G, b))) == (False, True, True)
    assert answers(checked(Domain.linear(degrees, b[:6]))) == (False, False, False)


def test_a_large_determinant_does_not_hide_whole_vertices():
    G = [[1e-7, 0], [0, 1e-7], [1e-7, 2e-7]]
    result = check_integrality(Domain.linear(G, [1, 1, 9]), budget=50_000)
    assert result.integral.holds is True


def test_equalities_count_as_two_rows():
    result = checked(Domain(3, lambda a: [a[0] <= 1, cycle_matrix(3) @ a == 1]))
    G, b = result.rows()
    assert (G[4:] == -G[:3]).all()
    assert (b[4:] == -b[:3]).all()
    assert result.integral.witness.vertex == (HALF,) * 3
    assert "equalities" in result.system


def test_rows_keep_their_places_past_an_infinite_bound():
    G = np.vstack([[5, 5, 5], cycle_matrix(3)])
    assert checked(Domain.linear(G, [np.inf, 1, 1, 1])).tu.witness.rows == (1, 2, 3)


def test_a_fractional_lifted_vertex_does_not_refute():
    # A triangle with its apex at a = 1/2, whose shadow is [0, 1].
    result = checked(lifted(1, np.array([[0, -1], [-1, 1], [1, 1]]), [0, 0, 1]))
    assert answers(result) == (False, False, True)
    assert "lifted" in result.system


@pytest.mark.parametrize(
    ("row", "expected"), [([1, 1], (False, True, True)), ([2, 2], (False, False, True))]
)
def test_a_lifted_system_that_contains_a_line(row, expected):
    G = np.array([[1, 0, 0], [2, 0, 0], [1, *row]])
    assert answers(checked_both_ways(lifted(1, G, [1, 3, 1]))[0]) == expected


def test_variables_of_cvxpys_making():
    assert checked(Domain(3, lambda a: [cp.norm1(a) <= 2, cp.max(a) <= 1])).integral.holds is True
    result = checked(Domain(30, lambda a: [cp.norm1(a) <= 2.5, cp.max(a) <= 1]), budget=200_000)
    assert sorted(result.integral.witness.vertex)[-4:] == [0, HALF, 1, 1]


def test_a_nonlinear_domain_is_not_judged():
    result = check_integrality(Domain(2, lambda a: [cp.norm(a) <= 1]))
    assert answers(result) == (None, None, None)
    assert {result.tu.answer, result.tdi.answer, result.integral.answer} == {"does not apply"}
    with pytest.raises(InputError, match="not linear"):
        result.rows()


def test_an_indivisible_domain_is_judged_by_its_rows():
    result = checked(domains.knapsack([3, 2, 2], 4).indivisible())
    assert result.integral.holds is False
    assert "whole was left out" in result.system


@pytest.mark.parametrize("rates", [[1], [1, 0.5], [1, 1, 0], [1, 0.5, 0.1, 0.1]])
def test_positions_agree_with_their_rows(rates):
    result = checked(domains.position(len(rates), rates))
    assert answers(result) == answers(checked(Domain.linear(*result.rows())))


def test_positions_at_any_size():
    result = check_integrality(domains.position(20_000, [1, 0.5]))
    assert answers(result) == (False, True, False)
    G, b = result.rows(result.tu.witness.rows)
    assert round(np.linalg.det(G[:, result.tu.witness.columns].astype(float))) == -2
    assert b.tolist() == [Fraction(3, 2)] * 3
    assert "vertex (1, 1/2, 0" in str(result)
    with pytest.raises(TooLargeError, match="indices"):
        result.rows()


def test_polymatroids_written_out():
    rng = np.random.default_rng(0)
    sizes, covers = rng.integers(1, 5, 11), rng.integers(2, size=(11, 6))
    G, budgeted = subset_system(11, lambda members: min(members @ sizes, 9))
    _, covered = subset_system(11, lambda members: np.count_nonzero(members @ covers))
    order = rng.permutation(len(G))
    first, second = Domain.linear(G[order], budgeted[order]), Domain.linear(G, covered)
    for domain in (first, second, first & second):
        result = check_integrality(domain)
        assert answers(result) == (False, True, True)
        assert "polymatroid" in result.tdi.reason
    assert answers(checked(Domain.linear(G, budgeted / 2))) == (False, True, False)


def test_three_polymatroids_need_not_be_tdi():
    pairs = cycle_matrix(3)
    parts = [
        subset_system(3, lambda S, pair=pair: min(S @ pair, 1) + S @ (1 - pair)) for pair in pairs
    ]
    G, b = (np.concatenate(part) for part in zip(*parts, strict=True))
    assert answers(checked(Domain.linear(G, b))) == (False, False, False)


def test_large_sparse_domains():
    assert answers(check_integrality(domains.k_unit(10_000, 7))) == (True, True, True)
    fractional = check_integrality(domains.k_unit(10_000, 7.5))
    assert sorted(fractional.integral.witness.vertex)[-9:] == [0, HALF] + [1] * 7
    sizes = np.random.default_rng(0).integers(2, 50, 10_000)
    assert answers(check_integrality(domains.knapsack(sizes, 5001))) == (False, False, False)

    paths = sp.csr_array(network_matrix(2000, 1000, np.random.default_rng(0)))
    G = sp.vstack([paths, -paths, sp.eye_array(1000)])
    assert answers(check_integrality(Domain.linear(G, [2] * 5000))) == (True, True, True)
    assert answers(check_integrality(Domain.linear(3 * G, [6] * 5000))) == (False, False, True)


def test_a_long_odd_cycle():
    assert answers(checked(Domain.linear(cycle_matrix(101), [1] * 101))) == (False, False, False)


def test_every_budget_gives_the_truth_or_undecided():
    domain = Domain.linear(cycle_matrix(5), [2] * 5)
    seen = {answers(check_integrality(domain, budget=3**power)) for power in range(12)}
    assert [set(column) for column in zip(*seen, strict=True)] == [
        {None, False},
        {None, False},
        {None, True},
    ]


def test_the_result_prints_and_pickles():
    result = check_integrality(Domain.linear(cycle_matrix(3), [1, 1, 1]))
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert "vertex (1/2, 1/2, 1/2)" in str(result)
    assert copy.rows([2])[0].tolist() == [[1, 0, 1]]
    with pytest.raises(TypeError, match=r"\.holds"):
        bool(result)


def test_bad_arguments():
    domain = domains.single_item(2)
    with pytest.raises(InputError, match=r"Domain\.linear"):
        check_integrality([[1, 1]])
    with pytest.raises(InputError, match="budget"):
        check_integrality(domain, budget=0)
    for index in (-1, 1, 0.5):
        with pytest.raises(InputError, match="index"):
            check_integrality(domain).rows([index])
