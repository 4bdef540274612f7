"""The classical families, and the simplifications, against visiting every vertex."""

from contextlib import suppress
from fractions import Fraction

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matrices import cycle_matrix, quick, seeds
from scipy.linalg import block_diag
from witnesses import (
    answers,
    brute_force_vertices,
    checked,
    has_whole_dual,
    is_vertex_of_hull,
    lifted,
    subset_system,
)

from benchmarks import families
from benchmarks.families import clique_rows, forest_rows, matching_rows, shuffled
from kkt_auction import Domain, check_integrality, domains
from kkt_auction.domains.domain import region_of
from kkt_auction.integrality.enumeration import enumerate_vertices
from kkt_auction.integrality.exact import exact_inequalities
from kkt_auction.integrality.families.cliques import recognise_cliques
from kkt_auction.integrality.families.matchings import recognise_matchings
from kkt_auction.integrality.families.packing import packing_of
from kkt_auction.integrality.families.ranks import recognise_ranks
from kkt_auction.integrality.system import system_of
from kkt_auction.integrality.verdicts import PartialVerdicts
from kkt_auction.integrality.work_limit import WorkLimit, WorkLimitReached

PLENTY = 10**8


def enumerated(domain):
    """TDI and integrality by the definitions. Systems with too many bases are passed over."""
    system, budget = system_of(region_of(domain).form), WorkLimit(600_000)
    findings = PartialVerdicts(system.has_whole_bounds())
    with suppress(WorkLimitReached):
        enumerate_vertices(exact_inequalities(system, budget), findings, budget)
    assume(findings.complete)
    return findings.tdi.holds, findings.integral.holds


def recognised(domain, judge):
    packing = packing_of(system_of(region_of(domain).form), WorkLimit(PLENTY))
    return packing is not None and isinstance(judge(packing, WorkLimit(PLENTY)), str)


def graph_with(rng, vertices, edges):
    return nx.gnm_random_graph(vertices, edges, seed=int(rng.integers(2**31)))


def some_cliques(rng):
    n = int(rng.integers(5, 8))
    return clique_rows(graph_with(rng, n, rng.integers(n, 2 * n + 1)))


def some_matchings(rng):
    return matching_rows(graph_with(rng, 5, rng.integers(5, 8)))


def some_forests(rng):
    return forest_rows(graph_with(rng, rng.integers(4, 6), rng.integers(4, 7)))


def some_polymatroid(rng, n=4):
    """A capped weight of what the bidders cover, less some rows that the others imply."""
    covers, weights = rng.random((n, 5)) < 0.5, rng.integers(1, 3, 5)
    cap, unit = rng.integers(2, 7), rng.choice([1, 1, 2])
    G, b = subset_system(n, lambda S: min((S @ covers > 0) @ weights, cap) / unit)
    needed = (b < b.max()) | G.all(axis=1) | (rng.random(len(b)) < 0.3)
    return G[needed], b[needed]


def two_polymatroids(rng):
    (G, b), (H, c) = some_polymatroid(rng), some_polymatroid(rng)
    return np.vstack([G, H]), np.r_[b, c]


def spoilt(rows, rng):
    """A near miss: one row is lost, moved, changed in one entry, added, or held tight."""
    G, b = (np.array(part, float) for part in rows)
    row, way = (
        rng.choice(np.flatnonzero(G.sum(axis=1) >= min(G.sum(axis=1).max(), 2))),
        rng.integers(5),
    )
    if way == 0 and len(b) > 1:
        return np.delete(G, row, 0), np.delete(b, row)
    if way == 1:
        b[row] = max(b[row] + rng.choice([-1, -0.5, 0.5, 1]), 0)
    elif way == 2:
        column = rng.integers(G.shape[1])
        G[row, column] = 1 - G[row, column]
    elif way == 3:
        G, b = np.vstack([G, -G[row] * (rng.random(G.shape[1]) < 0.7)]), np.r_[b, -b[row]]
    else:
        G, b = np.vstack([G, rng.random(G.shape[1]) < 0.6]), np.r_[b, rng.integers(1, 4)]
    return G, b


KINDS = [some_cliques, some_matchings, some_forests, some_polymatroid, two_polymatroids]


@pytest.mark.parametrize("kind", KINDS)
@settings(quick, max_examples=25)
@given(seeds, st.integers(0, 2))
def test_families_and_near_misses_agree_with_enumeration(kind, rng, faults):
    rows = kind(rng)
    for _ in range(faults):
        rows = spoilt(rows, rng)
    domain = shuffled((rows[0], rows[1] * rng.choice([1, 1, 1, 2, 0.5])), rng)
    tdi, integral = enumerated(domain)
    for judge in (recognise_cliques, recognise_matchings, recognise_ranks):
        assert tdi or not recognised(domain, judge)
    assert answers(checked(domain))[1:] == (tdi, integral)


@pytest.mark.parametrize(
    ("kind", "judge"),
    [
        (some_matchings, recognise_matchings),
        (some_forests, recognise_ranks),
        (some_polymatroid, recognise_ranks),
        (two_polymatroids, recognise_ranks),
    ],
)
@settings(quick, max_examples=25)
@given(seeds)
def test_every_member_is_recognised(kind, judge, rng):
    rows = kind(rng)
    assume((rows[1] > 0).all() or kind in (some_matchings, some_forests))
    assert recognised(shuffled(rows, rng), judge)


@settings(quick, max_examples=60)
@given(seeds, st.integers(5, 11))
def test_cliques_are_recognised_just_for_perfect_graphs(rng, n):
    graph = graph_with(rng, n, rng.integers(n, n * (n - 1) // 2))
    cycles = (c for g in (graph, nx.complement(graph)) for c in nx.chordless_cycles(g))
    perfect = not any(len(cycle) > 3 and len(cycle) % 2 for cycle in cycles)
    domain = shuffled(clique_rows(graph), rng)
    assert recognised(domain, recognise_cliques) == perfect
    assert answers(checked(domain))[1:] == (perfect, perfect)


def permutation_cliques(rng, beside=None):
    graph = families.permutation_graph(30, rng)
    if beside is not None:
        graph = nx.disjoint_union(graph, beside)
        graph.add_edge(0, 30)
    return clique_rows(graph)


def without_last(rows):
    return rows[0][:-1], rows[1][:-1]


@pytest.mark.parametrize(
    ("rows", "holds", "words"),
    [
        (permutation_cliques, True, "perfect graph"),
        (lambda rng: permutation_cliques(rng, nx.cycle_graph(9)), False, "odd hole of 9"),
        (lambda rng: permutation_cliques(rng, nx.complement(nx.cycle_graph(7))), False, "antihole"),
        (
            lambda rng: (nx.incidence_matrix(nx.wheel_graph(21)).T.toarray(), np.ones(40)),
            False,
            "clique has no row",
        ),
        (lambda rng: forest_rows(graph_with(rng, 8, 18)), True, "a matroid"),
        (lambda rng: matching_rows(nx.complete_graph(9)), True, "Edmonds's degree and odd-set"),
        (lambda rng: without_last(matching_rows(nx.complete_graph(9))), False, "9 vertices"),
    ],
)
def test_the_reason_names_the_theorem_or_the_fault(rows, holds, words):
    rng = np.random.default_rng(1)
    result = checked(shuffled(rows(rng), rng))
    assert answers(result) == (False, holds, holds)
    assert words in result.tdi.reason + result.integral.reason


@pytest.mark.parametrize(("channels", "integral"), [(3, True), (0.5, False)])
def test_cliques_with_another_common_bound(channels, integral):
    G, b = permutation_cliques(np.random.default_rng(1))
    assert answers(checked(Domain.linear(G, channels * b))) == (False, True, integral)


def test_a_forced_winner_picks_a_face():
    G, b = matching_rows(nx.complete_graph(7))
    assert answers(checked(Domain(21, lambda a: [G @ a <= b, a[0] >= 1]))) == (False, True, True)


def test_forests_with_few_edges_of_each_colour():
    rng = np.random.default_rng(2)
    (G, b), colours = forest_rows(graph_with(rng, 7, 15)), np.arange(15) % 4 == np.c_[:4]
    result = checked(shuffled((np.vstack([G, colours]), np.r_[b, 1, 2, 2, 1]), rng))
    assert answers(result) == (False, True, True) and "two matroids" in result.tdi.reason


@settings(quick, max_examples=40)
@given(seeds)
def test_slack_rows_and_blocks_agree_with_enumeration(rng):
    blocks = [
        rng.choice([0, 1, 1, 1, 2, -1], (rng.integers(1, 4), rng.integers(1, 3))) for _ in "ab"
    ]
    G = block_diag(*(np.vstack([block, np.eye(block.shape[1])]) for block in blocks))
    b = rng.choice([1, 1, 1, 2, 2, 0.5], len(G))
    if rng.random() < 0.6:  # a mean of the rows, which is just implied or just not
        y = rng.choice([0, 0.5, 1], len(G))
        G, b = np.vstack([G, y @ G]), np.r_[b, y @ b + rng.choice([-1e-9, 0, 0, 0.3])]
    domain = shuffled((G, b), rng)
    assert answers(checked(domain))[1:] == enumerated(domain)


def test_an_implied_row_can_be_what_makes_a_system_tdi():
    edges, b = nx.incidence_matrix(nx.complete_graph(4)).toarray(), np.ones(4)
    G, bounds = matching_rows(nx.complete_graph(4))
    assert answers(checked(Domain.linear(G, bounds)))[1:] == (True, True)
    assert answers(checked(Domain.linear(edges, b)))[1:] == (False, False)
    assert answers(checked(Domain.linear([[2]], [2])))[1:] == (False, True)
    assert answers(checked(Domain.linear([[2], [1]], [2, 1])))[1:] == (True, True)


@pytest.mark.parametrize("odd", [False, True])
def test_many_blocks(odd):
    G, b = matching_rows(nx.complete_graph(5))
    G, b = block_diag(*[G] * 8, cycle_matrix(6 + odd)), np.r_[np.tile(b, 8), np.ones(6 + odd)]
    result = checked(shuffled((G, b), np.random.default_rng(0)))
    assert answers(result) == (False, not odd, not odd)


@settings(quick, max_examples=15)
@given(seeds, st.booleans())
def test_projections_keep_the_allocations(rng, with_equality):
    G, b = rng.choice([-1, 0, 1, 1, 2], (3, 4)), rng.choice([0, 1, 2, 3], 3)
    if with_equality:
        G, b = np.vstack([G, -G[0]]), np.r_[b, -b[0]]
    G, b = np.vstack([G, np.eye(4), -np.eye(4)[2:]]), np.r_[b, [2] * 4, 1, 1]
    result = checked(lifted(2, G, b), budget=200_000)
    G, b = result.rows()
    shadows = {point[:2] for point in brute_force_vertices(G, b, 2)}
    vertices = [point for point in shadows if is_vertex_of_hull(point, shadows)]
    assert result.integral.holds in (None, all(x.denominator == 1 for v in vertices for x in v))
    if result.integral.holds is False:
        assert result.integral.witness.vertex in vertices
    if result.tdi.holds and vertices:
        for objective in rng.integers(-3, 4, (3, 4)):
            assert has_whole_dual(G, b, 2, objective)


@pytest.mark.parametrize(
    ("spelt", "integral"),
    [
        (lambda a: [cp.norm(a, "inf") <= 1, cp.norm1(a) <= 4], True),
        (lambda a: [cp.norm(a, "inf") <= 1, cp.norm1(a) <= 4.5], False),
        (lambda a: [cp.max(a) <= 1, cp.sum(cp.abs(a)) / 3 <= 2], True),
        (lambda a: [cp.sum_largest(a, 1) <= 2, cp.sum_largest(a, 2) <= 3, cp.sum(a) <= 4], True),
        (lambda a: [cp.sum_largest(a, 2) <= 1], False),
        (lambda a: [cp.sum(cp.pos(a - 1)) <= 0, cp.maximum(a[:6].sum(), a[4:].sum()) <= 3], True),
        (lambda a: [(s := cp.Variable(12)) == 1 - a, s >= 0, cp.sum(s) >= 7], True),
    ],
)
def test_integrality_does_not_depend_on_the_spelling(spelt, integral):
    result = checked(Domain(12, spelt), budget=500_000)
    assert result.integral.holds is integral
    if not integral:
        assert Fraction(1, 2) in result.integral.witness.vertex


def test_ordinary_domains_are_decided():
    rng = np.random.default_rng(0)
    assert answers(checked(families.intervals_and_a_slack_row(30, rng))) == (False, True, True)
    assert answers(checked(families.positions_and_groups(20))) == (False, False, True)
    halves = domains.position(20, [1, 1, 0.5]) & Domain.linear([np.arange(20) < 5], [2])
    assert checked(halves).integral.holds is False


def test_undecided_says_what_was_tried_and_what_would_help():
    domain = shuffled(matching_rows(nx.complete_graph(9)), np.random.default_rng(0))
    verdict = check_integrality(domain, budget=3_000).integral
    assert verdict.holds is None
    for words in ("We tried total unimodularity", "larger budget", "auction.is_integral"):
        assert words in verdict.reason


def test_a_block_of_further_variables_alone():
    G, b = block_diag([[2]], cycle_matrix(3), 1), np.array([2, 1, 1, 1, 0])
    assert answers(checked(lifted(1, G, b)))[1:] == (False, True)
