"""The paper's sparse matrices, for a and p flattened from shape (profiles, n) in C order.

    A↓ a + B↓ p ≤ 0    value k gains nothing by bidding k − 1; the lowest, by staying away
    A↑ a + B↑ p ≤ 0    value k gains nothing by bidding k + 1
    M a ≤ 0            a_k ≤ a_{k+1}
    p = C a            the payment formula

Each is a small matrix on one bidder's values, repeated for every profile of the others (DSIC) or
averaged over them (BIC), by the beliefs of value k if values are correlated. Rows run bidder by
bidder, each bidder's in C order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.joint import beliefs
from kkt_auction.bidders.priors import Prior
from kkt_auction.bidders.profiles import profile_probabilities
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Sparse, count_text
from kkt_auction.support.errors import TooLargeError


def _steps(values: Floats) -> Sparse:
    """The matrix that maps x to the differences x_k − x_{k−1}, where x_0 is 0."""
    return sp.csr_array(sp.eye_array(len(values)) - sp.eye_array(len(values), k=-1))


@dataclass(frozen=True, eq=False)
class Matrices:
    """The paper's matrices, from `Model.matrices`. Each is a scipy sparse array.

    They act on the allocations a and the payments p, flattened from shape (profiles, n) in C order,
    so each has profiles·n columns. Rows run bidder by bidder. Under DSIC a bidder's rows are
    repeated for every profile of the others, and under BIC they are averaged over those.
    """

    priors: Sequence[Prior]
    interim: bool
    joint: Floats | None = None  # the table of probabilities, if values are correlated

    @cached_property
    def A_down(self) -> Sparse:
        """A↓ in A↓ a + B↓ p ≤ 0, where value k gains nothing by bidding k − 1.

        The lowest gains nothing by staying away. So there is a row for each of the K_i values.
        """
        return _lift(self, lambda v: -sp.diags_array(v) @ _steps(v))

    @cached_property
    def B_down(self) -> Sparse:
        """B↓, the coefficients on the payments in the rows of `A_down`."""
        return _lift(self, _steps)

    @cached_property
    def A_up(self) -> Sparse:
        """A↑ in A↑ a + B↑ p ≤ 0, where value k gains nothing by bidding k + 1.

        There is a row for each value but the highest.
        """
        return _lift(self, lambda v: _steps(v)[1:].multiply(v[:-1, None]))

    @cached_property
    def B_up(self) -> Sparse:
        """B↑, the coefficients on the payments in the rows of `A_up`. It equals `M`."""
        return self.M

    @cached_property
    def M(self) -> Sparse:
        """M in M a ≤ 0, which says that a_k ≤ a_{k+1}. It has the shape of `A_up`."""
        return _lift(self, lambda v: -_steps(v)[1:])

    @cached_property
    def C(self) -> Sparse:
        """The payment formula, p = C a. It is square, and the same under DSIC and BIC.

        Raises
        ------
        TooLargeError
            If it would have over 50 million entries.
        """
        shape = tuple(map(len, self.priors))
        if (entries := int(np.prod(shape)) * sum(shape) // 2) > limits.TABLE_ENTRIES:
            raise TooLargeError(
                f"C would have {count_text(entries)} entries; the limit is "
                f"{limits.TABLE_ENTRIES:,}. Use coarser priors."
            )
        by_bidder = _lift(
            Matrices(self.priors, interim=False),
            lambda v: np.diag(v) - np.tri(len(v), k=-1) * np.diff(v, append=0),
        )
        return by_bidder[np.arange(by_bidder.shape[0]).reshape(len(shape), -1).T.ravel()]


def _lift(m: Matrices, own: Callable[[Floats], Sparse]) -> Sparse:
    """Extend the matrix `own(values)`, which acts on one bidder's values, to all profiles.

    It is repeated (DSIC) or averaged (BIC) over the others' values, for each bidder in turn.
    """
    blocks = []
    for i, prior in enumerate(m.priors):
        if m.interim and m.joint is not None:
            rows = sp.csr_array(own(prior.values))
            blocks.append(believed(m.joint, i, rows, np.arange(rows.shape[0])))
            continue
        before, after = (_over(part, m.interim) for part in (m.priors[:i], m.priors[i + 1 :]))
        pick = sp.kron(after, sp.eye_array(1, len(m.priors), k=i), "coo")
        blocks.append(sp.kron(sp.kron(before, sp.coo_array(own(prior.values)), "coo"), pick, "coo"))
    return sp.csr_array(sp.vstack(blocks))


def believed(f: Floats, i: int, own: Sparse, true: Ints) -> Sparse:
    """Extend rows on bidder i's values to all profiles, by averaging over the others' values.

    `f` has the probability of each profile, with an axis for each bidder. Row r uses the
    conditional distribution given that bidder i has the value `true[r]`.
    """
    n, entries = f.ndim, sp.coo_array(own)
    profiles = np.moveaxis(np.arange(f.size).reshape(f.shape), i, 0).reshape(f.shape[i], -1)
    data = entries.data[:, None] * beliefs(f, i)[true[entries.row]]
    coords = np.repeat(entries.row, profiles.shape[1]), profiles[entries.col].ravel() * n + i
    return sp.csr_array((data.ravel(), coords), shape=(own.shape[0], f.size * n))


def _over(others: Sequence[Prior], interim: bool) -> Sparse:
    """The matrix that averages over the others' profiles if `interim`, or else keeps each."""
    f = profile_probabilities(others).reshape(1, -1)
    return sp.coo_array(f) if interim else sp.eye_array(f.size)
