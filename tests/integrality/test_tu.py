import pickle
import subprocess
import sys
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import (
    CASES,
    KINDS,
    R10,
    assert_bad_minor,
    cycle_matrix,
    pivoted,
    quick,
    seeds,
    tu_matrix,
    two_sum,
)

from benchmarks.integrality import near_miss, network_matrix, shuffled
from kkt_auction.integrality import check_tu
from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.tu.minors import bad_hole
from kkt_auction.integrality.tu.network import is_network
from kkt_auction.integrality.tu.pieces import Piece, split_two_sum
from kkt_auction.support.errors import InputError

NEEDS_A_3_SUM = ("large_sum3_net_conet_80", "large_sum123_mixed")


def all_minors_are_units(G):
    for size in range(1, min(G.shape) + 1):
        rows, columns = (np.array(list(combinations(range(k), size))) for k in G.shape)
        if (np.abs(np.linalg.det(G[rows[:, None, :, None], columns[:, None, :]])) > 1.5).any():
            return False
    return True


def perturbed(G, rng):
    """One entry redrawn, which may or may not keep the matrix TU."""
    G = G.copy()
    G[rng.integers(G.shape[0]), rng.integers(G.shape[1])] = rng.integers(-1, 2)
    return G


def assert_refuted(G):
    verdict = check_tu(G)
    assert verdict.holds is False
    assert_bad_minor(G, verdict.witness)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_labelled_matrices(case):
    if case["name"] in NEEDS_A_3_SUM:
        assert check_tu(case["G"], budget=500_000).holds is not False
    elif case["tu"]:
        assert check_tu(case["G"]).holds is True
    else:
        assert_refuted(np.array(case["G"]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [30, 100])
def test_fresh_matrices_and_their_near_misses(kind, size):
    rng = np.random.default_rng(size)
    G = tu_matrix(kind, size, rng)
    for matrix in (G, pivoted(G, rng)):
        assert check_tu(matrix).holds is True
        assert_refuted(near_miss(matrix, rng))


@pytest.mark.parametrize("ones", [2, 3])
def test_a_long_cycle_hidden_in_a_large_matrix(ones):
    rng = np.random.default_rng(ones)
    host = tu_matrix("2-sum", 150, rng)
    assert_refuted(shuffled(two_sum(host, cycle_matrix(151, ones), rng), rng))


def test_holes_alone_find_a_near_miss():
    rng = np.random.default_rng(0)
    G = near_miss(tu_matrix("R10 chain", 40, rng), rng)
    whole = Piece(sp.csr_array(G), np.arange(G.shape[0]), np.arange(G.shape[1]))
    witnesses = {bad_hole(whole, rng, Budget(10**6)) for _ in range(100)} - {None}
    assert witnesses
    for witness in witnesses:
        assert_bad_minor(G, witness)


def test_a_large_random_matrix_is_refuted_at_a_glance():
    G = np.random.default_rng(0).integers(-1, 2, (500, 500))
    assert_bad_minor(G, check_tu(G, budget=10_000).witness)


def test_a_long_even_cycle_is_tu():
    rng = np.random.default_rng(0)
    G = two_sum(tu_matrix("co-network", 100, rng), cycle_matrix(150), rng)
    assert check_tu(shuffled(G, rng)).holds is True


@quick
@given(seeds, st.integers(1, 7), st.integers(1, 7), st.floats(0.1, 0.6))
def test_random_matrices_agree_with_all_minors(rng, m, n, density):
    G = rng.choice([-1, 1], (m, n)) * (rng.random((m, n)) < density)
    verdict = check_tu(G)
    assert verdict.holds is all_minors_are_units(G)
    if not verdict.holds:
        assert_bad_minor(G, verdict.witness)


@quick
@given(seeds)
def test_network_recognition_agrees_with_all_minors(rng):
    # check_tu hands matrices this small to Ghouila-Houri's test, so ask the method itself.
    G = shuffled(network_matrix(7, 8, rng), rng)
    assert is_network(sp.csr_array(G), rng, Budget(10**6))
    G = perturbed(G, rng)
    assert all_minors_are_units(G) or not is_network(sp.csr_array(G), rng, Budget(10**6))


def test_r10_is_tu_but_no_network_matrix():
    assert not is_network(sp.csr_array(R10), np.random.default_rng(0), Budget(10**6))
    assert check_tu(R10).holds is True


@settings(quick, max_examples=30)
@given(seeds)
def test_a_2_sum_is_tu_exactly_when_its_parts_are(rng):
    G = shuffled(two_sum(R10, perturbed(R10, rng), rng), rng)
    whole = Piece(sp.csr_array(G), np.arange(9), np.arange(9))
    parts = split_two_sum(whole, set(), rng, Budget(10**6))
    assert len(parts) == 2
    submatrices = [G[np.ix_(part.rows, part.columns)] for part in parts]
    assert all(map(all_minors_are_units, submatrices)) == all_minors_are_units(G)


def test_sparse_matrices_too_large_to_densify():
    n = 100_000
    path = sp.diags_array([1.0, 1.0, 1.0], offsets=[0, 1, 2], shape=(n // 10, n))
    assert check_tu(sp.vstack([path, sp.eye_array(n)])).holds is True
    verdict = check_tu(sp.block_diag([sp.eye_array(n), cycle_matrix(5)]))
    assert verdict.witness.rows == verdict.witness.columns == tuple(range(n, n + 5))


def test_sparse_entries_are_summed_and_the_input_is_left_alone():
    G = sp.coo_array(([1, 1, 0], ([0, 0, 1], [1, 1, 0])), shape=(2, 2))
    assert check_tu(G).witness.determinant == 2
    assert G.data.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("entry", "read"),
    [(-2, -2), (0.1, Fraction(1, 10)), (1 / 3, Fraction(1, 3)), (1e-20, Fraction(1, 10**20))],
)
def test_an_entry_is_its_own_witness(entry, read):
    witness = check_tu([[1, 0], [entry, 1]]).witness
    assert (witness.rows, witness.columns, witness.determinant) == ((1,), (0,), read)


def test_only_rounding_is_forgiven():
    assert check_tu([[sum([0.1] * 10)]]).holds is True
    assert check_tu([[1 + 1e-12]]).holds is False


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (2, 2)])
def test_matrices_without_entries(shape):
    assert check_tu(np.zeros(shape)).holds is True


@pytest.mark.parametrize(
    "G",
    [
        [[1, np.nan]],
        [[1, 0], [1]],
        [1, 0],
        "ones",
        None,
        sp.csr_array([[np.inf]]),
        sp.csr_array([[1j]]),
        sp.coo_array([1, 0]),
    ],
)
def test_bad_matrices(G):
    with pytest.raises(InputError, match="G"):
        check_tu(G)


@pytest.mark.parametrize("budget", [0, -1, 1.5, None, True, "much", np.nan])
def test_bad_budgets(budget):
    with pytest.raises(InputError, match="budget"):
        check_tu([[1]], budget=budget)


def test_a_spent_budget_is_undecided_and_never_no():
    verdict = check_tu(R10, budget=1)
    assert (verdict.holds, verdict.answer, verdict.witness) == (None, "undecided", None)
    assert str(verdict).startswith("undecided")


def test_a_verdict_is_a_value_but_not_a_bool():
    verdict = check_tu(cycle_matrix(3))
    assert pickle.loads(pickle.dumps(verdict)) == verdict == check_tu(cycle_matrix(3))
    assert str(verdict).startswith("no. ")
    assert "rows (0, 1, 2) and columns (0, 1, 2) have determinant 2" in str(verdict)
    with pytest.raises(TypeError, match=r"\.holds"):
        bool(verdict)


def test_importing_loads_no_heavy_library():
    heavy = {"networkx", "flint", "numba", "scipy.optimize", "highspy", "cvxpy"}
    code = f"import sys, kkt_auction.integrality; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
