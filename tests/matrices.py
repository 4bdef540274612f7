"""Totally unimodular matrices of each kind, the labelled cases, and a check of bad minors."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
from flint import fmpq, fmpq_mat
from hypothesis import settings
from hypothesis import strategies as st

from benchmarks.integrality import (
    network_and_transpose,
    network_matrix,
    shuffled,
    three_connected_network,
    three_sum,
)

#: Systems G a ≤ b, a ≥ 0, labelled with CMR and Normaliz. A null label was not computed.
CASES = json.loads(Path(__file__).with_name("integrality_cases.json").read_text())

seeds = st.integers(0, 2**32).map(np.random.default_rng)
quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)

R10 = np.array([np.roll([1, -1, 0, 0, -1], shift) for shift in range(5)])
R12 = np.array(
    [
        [1, 0, 1, 1, 0, 0],
        [0, 1, 1, 1, 0, 0],
        [1, 0, 1, 0, 1, 1],
        [0, -1, 0, -1, 1, 1],
        [1, 0, 1, 0, 1, 0],
        [0, -1, 0, -1, 0, 1],
    ]
)


def interval_matrix(rows, columns, rng):
    ends = np.sort(rng.integers(columns, size=(rows, 2)))
    return ((ends[:, :1] <= np.arange(columns)) & (np.arange(columns) <= ends[:, 1:])).astype(int)


def cycle_matrix(length, ones=2):
    """Each row has `ones` ones in a row, round the circle."""
    return sum(np.roll(np.eye(length, dtype=int), shift, axis=1) for shift in range(ones))


def two_sum(first, second, rng):
    """Glue along a random column of the first matrix and a random row of the second."""
    column = rng.choice(np.flatnonzero(first.any(axis=0)))
    row = rng.choice(np.flatnonzero(second.any(axis=1)))
    A, B = np.delete(first, column, axis=1), np.delete(second, row, axis=0)
    zeros = np.zeros((len(B), A.shape[1]), dtype=int)
    return np.block([[A, np.outer(first[:, column], second[row])], [zeros, B]])


def chain(pieces, rng):
    matrix = pieces[0]
    for piece in pieces[1:]:
        matrix = two_sum(*((matrix, piece) if rng.random() < 0.5 else (piece, matrix)), rng)
    return matrix


def three_sum_chain(count, rng, size=9):
    """3-sums of network matrices, their transposes and R12 in turn. The size must be odd."""
    matrix = three_connected_network(size, size + 3, rng)
    for turn in range(1, count):
        network = three_connected_network(size, size + (3 if turn % 3 == 0 else -1), rng)
        matrix = three_sum(matrix, (network, network.T, R12)[turn % 3], rng)
    return matrix


def tu_matrix(kind, size, rng):
    """A shuffled TU matrix with about `size` rows and columns."""
    half = size // 2
    builders = {
        "network": lambda: network_matrix(size, size, rng),
        "co-network": lambda: network_matrix(size, size + half, rng).T,
        "interval": lambda: interval_matrix(size, size, rng),
        "R10 chain": lambda: chain([R10] * (size // 4), rng),
        "2-sum": lambda: chain(
            [network_matrix(half, half, rng), network_matrix(half, half, rng).T, R10], rng
        ),
        "3-sum": lambda: network_and_transpose(size // 4 * 4, rng),
        "3-sum chain": lambda: chain([three_sum_chain(size // 7, rng), R10], rng),
    }
    return shuffled(builders[kind](), rng)


KINDS = ("network", "co-network", "interval", "R10 chain", "2-sum", "3-sum", "3-sum chain")


def exact_matrix(rows):
    return fmpq_mat([[fmpq(*Fraction(x).as_integer_ratio()) for x in row] for row in rows.tolist()])


def assert_bad_minor(G, witness):
    determinant = exact_matrix(G[np.ix_(witness.rows, witness.columns)]).det()
    assert Fraction(str(determinant)) == witness.determinant
    assert witness.determinant not in (-1, 0, 1)
