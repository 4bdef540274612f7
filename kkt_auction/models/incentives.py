"""GM1's incentive rows for a notion of truthfulness and one of participation.

The paper's rows are the downward, upward and monotonicity ones. The lowest downward row is
participation: ex post under DSIC, and interim under BIC. *Further* rows are needed in two cases.

    The other notion of participation. Under DSIC these replace the lowest downward rows.
    Correlated values under BIC. Beliefs change with one's value, so every misreport and every
    value's participation need a row, and the allocation need not be monotone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.joint import beliefs
from kkt_auction.bidders.profiles import profile_probabilities, profile_values
from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.models.matrices import Matrices, believed
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse

Family = tuple[Floats, ...]  # an array for each bidder
Location = tuple[str, tuple[int, ...]]  # a row's name, and its profile if it has one
_FEWER_ROWS = {"λ↓": 0, "λ↑": 1, "τ": 1}  # a bidder with K values has K less this many rows


@dataclass(frozen=True, eq=False)
class Incentives:
    """The rows of incentive compatibility (IC) and of participation (IR), and their multipliers."""

    matrices: Matrices
    ex_post: bool

    @cached_property
    def probability(self) -> Floats:
        """The probability f(v) of each profile, with an axis for each bidder."""
        m = self.matrices
        return profile_probabilities(m.priors) if m.joint is None else m.joint

    @cached_property
    def form(self) -> ConeForm:
        """All rows as inequalities on the allocations and payments.

        The paper's rows that apply come first. Then come the further rows of participation, and
        last those of the misreports that skip a value.
        """
        m = self.matrices
        rows = sp.block_array([[m.A_down, m.B_down], [m.A_up, m.B_up], [m.M, None]], format="csr")
        rows = sp.vstack([rows[np.flatnonzero(self._applies)], *self._further()])
        return linear_form(0, [(None, rows, np.zeros(rows.shape[0]))])

    @property
    def further_rows(self) -> int:
        return sum(map(len, self._ir_rows)) + sum(len(true) for true, _ in self._far_pairs)

    def split(self, z: Floats) -> tuple[Family, Family, Family, Floats]:
        """Split the multipliers z of `form` into λ↓, λ↑, τ and those of the further rows."""
        paper, count = np.zeros(len(self._applies)), self._applies.sum()
        paper[self._applies] = z[:count]
        m = self.matrices
        down, up, tau = np.split(paper, np.cumsum([m.B_down.shape[0], m.M.shape[0]]))
        return _by_bidder(m, down, 0), _by_bidder(m, up, 1), _by_bidder(m, tau, 1), z[count:]

    def joined(self, down: Family, up: Family, tau: Family, further: Floats) -> Floats:
        """Assemble the multipliers z of `form` from their families. This undoes `split`."""
        paper = np.concatenate([array.ravel() for array in (*down, *up, *tau)])
        return np.append(paper[self._applies], further)

    def participation(self, down: Family, further: Floats) -> Family:
        """Each bidder's multipliers of participation: a table if ex post, and else by value."""
        result, shape = [], self.probability.shape
        for i, (entries, part) in enumerate(zip(self._ir_rows, self._parts(further), strict=False)):
            found = np.zeros(shape if self.ex_post else shape[i])
            found.flat[entries] = part
            lowest = np.moveaxis(found, i, 0)[:1] if self.ex_post else found[:1]
            if not self.matrices.interim:
                lowest += np.take(down[i], 0, i) if self.ex_post else 0
            elif self.ex_post:  # the interim row is a mean of the ex-post ones
                belief = beliefs(self.probability, i)[0]
                lowest += down[i][0] * belief.reshape(lowest.shape)
            else:
                lowest += down[i][0]
            result.append(found)
        return tuple(result)

    def misreports(self, down: Family, up: Family, further: Floats) -> Family:
        """Under BIC, each bidder's multipliers of truthfulness, by true value and by bid."""
        result = [np.diag(d[1:], -1) + np.diag(u, 1) for d, u in zip(down, up, strict=True)]
        parts = self._parts(further)[len(result) :]
        for found, pairs, part in zip(result, self._far_pairs, parts, strict=True):
            found[pairs] = part
        return tuple(result)

    def locate(self, row: int, names: Sequence[str]) -> Location:
        """Name a row of `form` for a message, and give its profile if it belongs to one."""
        m, count = self.matrices, int(self._applies.sum())
        if row < count:
            row = int(np.flatnonzero(self._applies)[row])
            for symbol, fewer in _FEWER_ROWS.items():
                for i, shape in enumerate(_row_shapes(m, fewer)):
                    if row < (size := int(np.prod(shape))):
                        return self._at(f"{symbol} of {names[i]!r}", i, row, shape, m.interim)
                    row -= size
        row -= count
        for i, entries in enumerate(self._ir_rows):
            if row < len(entries):
                what = f"participation of {names[i]!r}"
                return self._at(what, i, entries[row], self.probability.shape, not self.ex_post)
            row -= len(entries)
        for i, (true, bid) in enumerate(self._far_pairs):
            if row < len(true):
                what = f"the bid {m.priors[i].values[bid[row]]:g} of {names[i]!r}"
                return self._at(what, i, true[row], (), True)
            row -= len(true)
        raise IndexError(row)

    def _at(
        self, what: str, i: int, entry: int, shape: tuple[int, ...], by_value: bool
    ) -> Location:
        if by_value:
            return f"{what} at value {self.matrices.priors[i].values[entry]:g}", ()
        return what, tuple(map(int, np.unravel_index(entry, shape)))

    @property
    def _every_misreport(self) -> bool:
        return self.matrices.interim and self.matrices.joint is not None

    @cached_property
    def _applies(self) -> Bools:
        """Mark the paper's downward, upward and monotonicity rows that `form` includes."""
        m = self.matrices
        down = [np.ones(shape, bool) for shape in _row_shapes(m, 0)]
        if not m.interim and not self.ex_post:
            for i, rows in enumerate(down):
                np.moveaxis(rows, i, 0)[0] = False
        rest = np.repeat([True, not self._every_misreport], m.M.shape[0])
        return np.concatenate([*(rows.ravel() for rows in down), rest])

    @cached_property
    def _ir_rows(self) -> list[Ints]:
        """For each bidder, the indices at which participation needs a further row.

        They are profiles if participation is ex post, and the bidder's values otherwise.
        """
        m = self.matrices
        if self.ex_post:
            return [np.arange(self.probability.size * m.interim)] * len(m.priors)
        return [np.arange(int(m.interim), 1 if m.joint is None else len(p)) for p in m.priors]

    @cached_property
    def _far_pairs(self) -> list[tuple[Ints, ...]]:
        """For each bidder, the indices (true value, bid) of the misreports that skip a value.

        They are empty unless values are correlated and truthfulness is Bayesian.
        """
        ranks = (np.arange(len(p) * self._every_misreport) for p in self.matrices.priors)
        return [np.nonzero(np.abs(k[:, None] - k) > 1) for k in ranks]

    def _parts(self, further: Floats) -> list[Floats]:
        sizes = [*map(len, self._ir_rows), *(len(true) for true, _ in self._far_pairs)]
        return np.split(further, np.cumsum(sizes)[:-1])

    def _further(self) -> Iterator[Sparse]:
        """The further rows in blocks: participation for each bidder, then its far misreports."""
        m, f, n = self.matrices, self.probability, len(self.matrices.priors)
        for i, entries in enumerate(self._ir_rows):
            if len(entries) and self.ex_post:
                values = profile_values([prior.values for prior in m.priors])[:, i]
                own = sp.eye_array(len(entries) * n, format="csr")[i::n]
                yield -_utility(values, own)
            elif len(entries):
                own = sp.eye_array(len(m.priors[i]), format="csr")[entries]
                yield -_utility(m.priors[i].values[entries], believed(f, i, own, entries))
        for i, (true, bid) in enumerate(self._far_pairs):
            if len(true):
                pick = sp.eye_array(len(m.priors[i]), format="csr")
                change = believed(f, i, pick[bid] - pick[true], true)
                yield _utility(m.priors[i].values[true], change)


def _utility(values: Floats, rows: Sparse) -> Sparse:
    """The rows that compute the utility v·a − p from the allocations and payments.

    `rows` selects or averages one bidder's entries, and is applied to both.
    """
    return sp.hstack([sp.diags_array(values) @ rows, -rows])


def _row_shapes(m: Matrices, fewer: int) -> list[tuple[int, ...]]:
    """The shape of each bidder's rows, when it has K − `fewer` of them along its own axis."""
    shape = tuple(map(len, m.priors))
    return [
        (size - fewer,) if m.interim else (*shape[:i], size - fewer, *shape[i + 1 :])
        for i, size in enumerate(shape)
    ]


def _by_bidder(m: Matrices, rows: Floats, fewer: int) -> Family:
    """Split one number per row into each bidder's array."""
    shapes = _row_shapes(m, fewer)
    parts = np.split(rows, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
