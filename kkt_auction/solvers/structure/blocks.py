"""Split a domain into independent blocks, and solve each as a separate auction.

The blocks are the connected components of the variables, linked by rows and by terms of the cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm, Readout
from kkt_auction.cones.terms import CostTerms
from kkt_auction.solvers.base import Effort, Maximiser
from kkt_auction.solvers.shares import Ranging, ShareCurves, ShareQuery, share_curves
from kkt_auction.solvers.structure.base import Build, Structured
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Kind:
    """A set of identical blocks, which share one maximiser.

    Each array has a row for each block, with that block's indices in the whole form.
    """

    maximiser: Maximiser
    columns: Ints  # the variables, with the bidders first
    rows: Ints
    entries: Ints  # the entries of the named constraints

    @property
    def bidders(self) -> Ints:
        """The bidders of each block, with shape (blocks, bidders in a block)."""
        return self.columns[:, : self.maximiser.n]

    def own(self, weights: Floats) -> Floats:
        """Split profiles of all bidders into a row of weights for each profile and block."""
        return weights[:, self.bidders].reshape(-1, self.maximiser.n)


class Blocks(Structured):
    """Solves a domain of independent blocks, with one maximiser for each `Kind` of block."""

    method = "blocks"

    def __init__(
        self, form: ConeForm, costs: CostTerms | None, general: Build, kinds: Sequence[Kind]
    ) -> None:
        self._written_as(form, costs, general)
        self.kinds, parts = tuple(kinds), [kind.maximiser for kind in kinds]
        self.curved = any(part.curved for part in parts)
        self.no_multipliers = self.no_multipliers or next(
            filter(None, (part.no_multipliers for part in parts)), None
        )
        self.downward_closed = all(part.downward_closed for part in parts)
        self.tolerance = max(part.tolerance for part in parts)
        self._kind, self._copy, self._place = np.empty((3, self.n), np.int64)
        for number, kind in enumerate(kinds):
            self._kind[kind.bidders] = number
            self._copy[kind.bidders], self._place[kind.bidders] = np.indices(kind.bidders.shape)

    @property
    def count(self) -> int:
        """The number of blocks, of all kinds."""
        return sum(len(kind.columns) for kind in self.kinds)

    @property
    def effort(self) -> Effort:  # type: ignore[override]
        copies = [len(kind.columns) for kind in self.kinds]
        efforts = [kind.maximiser.effort for kind in self.kinds]
        seconds, warm = np.dot(copies, [(e.seconds, e.warm_seconds) for e in efforts])
        search = max(effort.search_seconds for effort in efforts)
        return Effort.of(self.n, seconds, warm, search, all(e.threaded for e in efforts))

    @property
    def column_units(self) -> Floats:
        return self._spread("column_units", self.form.width)

    @property
    def unit(self) -> Floats:
        return self._spread("unit", self.n)

    @property
    def least_units(self) -> Floats:
        return self._spread("least_units", self.n)

    def _spread(self, name: str, width: int) -> Floats:
        """Merge the scales that the blocks' maximisers have under `name` into one array."""
        found = np.empty(width)
        for kind in self.kinds:
            own = getattr(kind.maximiser, name)
            found[kind.columns[:, : len(own)]] = own
        return found

    def _gathered(self, parts: Sequence[Floats], width: int) -> Floats:
        """Merge the answers of each kind's blocks into one array of shape (profiles, width)."""
        found = np.empty((len(parts[0]) // len(self.kinds[0].columns), width))
        for kind, part in zip(self.kinds, parts, strict=True):
            columns = kind.columns[:, : part.shape[1]]
            found[:, columns] = part.reshape(len(found), *columns.shape)
        return found

    def allocate(self, weights: Floats) -> Floats:
        return self._gathered([k.maximiser.allocate(k.own(weights)) for k in self.kinds], self.n)

    def optimum(self, weights: Floats) -> Floats:
        parts = [kind.maximiser.optimum(kind.own(weights)) for kind in self.kinds]
        return self._gathered(parts, self.form.width)

    def curves(self, weights: Floats, finite: Floats) -> ShareCurves:
        """Return share curves that pass each question about a bidder to that bidder's block."""
        parts = [share_curves(k.maximiser, k.own(weights), k.own(finite)) for k in self.kinds]
        here = [self._gathered([part.here.share for part in parts], self.n)]
        if any(part.here.low is not None for part in parts):
            for side in (1, 2):  # without cost ranging, a share is known at its own weight only
                ends = zip(self.kinds, (part.here[side] for part in parts), strict=True)
                known = [kind.own(finite) if end is None else end for kind, end in ends]
                here.append(self._gathered(known, self.n))

        def routed(profiles: Ints, bidders: Ints) -> list[tuple[int, Ints, Ints, Ints]]:
            """Group the bids by the kind of their block.

            Each entry has the kind's index, the positions of its bids, and their profile and bidder
            indices in that kind's own batch.
            """
            found = []
            for k in np.unique(self._kind[bidders]).tolist():
                mine = np.flatnonzero(self._kind[bidders] == k)
                inner = profiles[mine] * len(self.kinds[k].columns) + self._copy[bidders[mine]]
                found.append((k, mine, inner, self._place[bidders[mine]]))
            return found

        def make_query() -> ShareQuery:
            queries: dict[int, ShareQuery] = {}

            def query(profiles: Ints, bidders: Ints, own: Floats) -> Floats:
                shares = np.empty(len(own))
                for k, mine, *bids in routed(profiles, bidders):
                    queries[k] = queries.get(k) or parts[k].make_query()
                    shares[mine] = queries[k](bids[0], bids[1], own[mine])
                return shares

            return query

        def walk(profiles: Ints, bidders: Ints, targets: Sequence[Floats]) -> list[Floats | None]:
            found: dict[int, Floats | None] = {}
            for k, mine, *bids in routed(profiles, bidders):
                if (own := parts[k].walk) is not None:
                    walked = own(bids[0], bids[1], [targets[q] for q in mine])
                    found.update(zip(mine.tolist(), walked, strict=True))
            return [found.get(q) for q in range(len(targets))]

        def displace(profiles: Ints, bidders: Ints, own: Floats) -> tuple[Floats, Floats]:
            found = np.empty((2, len(own)))
            for k, mine, *bids in routed(profiles, bidders):
                within = parts[k].displace
                assert within
                found[:, mine] = within(bids[0], bids[1], own[mine])
            return found[0], found[1]

        walks = any(part.walk for part in parts)
        threaded, group = any(p.threaded for p in parts), max(p.group for p in parts)
        fewest = min((part.walk_levels for part in parts if part.walk), default=1)
        methods = walk if walks else None, fewest, displace
        return ShareCurves(Ranging(*here), make_query, threaded, group, *methods)


def kinds_of(form: ConeForm, costs: CostTerms | None, build: Build) -> list[Kind] | None:
    """Split a form into independent blocks, and build a maximiser for each distinct one.

    The result is None if all bidders are linked, or if there are too many distinct blocks.
    """
    terms = costs or CostTerms.of_linear(np.zeros(form.width))
    if (labels := _components(form, terms)) is None:
        return None
    count = labels[0].max() + 1
    columns, rows, smooth, entries = (_grouped(own, count) for own in labels)
    A = _diagonal_blocks(form.A, rows, columns)
    L = _diagonal_blocks(terms.L, smooth, columns)
    prices = _diagonal_blocks(form.price_map, entries, rows)
    flags = np.stack([np.arange(form.width) < form.n, form.integer, form.named_columns])
    flags, sections = np.vstack([flags, form.unnamed_columns]), form.sections
    starts = np.cumsum([form.linear_rows, *(cone.size for cone in form.cones)])[:-1]
    cones = _grouped(labels[1][starts], count)

    copies: dict[object, list[int]] = {}
    for k in range(count):
        arrays = [*A[k], *L[k], *prices[k], form.b[rows[k]], sections[rows[k]]]
        arrays += [flags[:, columns[k]], terms.linear[columns[k]]]
        arrays += [terms.c[smooth[k]], terms.d[smooth[k]]]
        shapes = [form.cones[j] for j in cones[k]] + [terms.functions[j] for j in smooth[k]]
        copies.setdefault((*(array.tobytes() for array in arrays), *shapes), []).append(k)
        if len(copies) > limits.BLOCK_KINDS:
            return None

    def built(k: int) -> Maximiser:
        """Build the maximiser for block k, from its own rows and costs."""
        (bidder, whole, named, unnamed), width = flags[:, columns[k]], len(columns[k])
        shape = len(entries[k]), len(rows[k])
        own = ConeForm(
            n=int(bidder.sum()),
            A=sp.csr_array(A[k], (len(rows[k]), width)),
            b=form.b[rows[k]],
            equalities=int((sections[rows[k]] == 0).sum()),
            cones=tuple(form.cones[j] for j in cones[k]),
            named={"": Readout(sp.csr_array(prices[k], shape), shape[:1])},
            integer=whole,
            variables={"": Readout(sp.eye_array(width, format="csr")[named], (-1,))},
            unnamed=unnamed,
        )
        cost = CostTerms(
            terms.linear[columns[k]],
            sp.csr_array(L[k], (len(smooth[k]), width)),
            terms.d[smooth[k]],
            terms.c[smooth[k]],
            tuple(terms.functions[j] for j in smooth[k]),
        )
        return build(own, cost if cost.is_curved or cost.linear.any() else None)

    return [
        Kind(
            built(same[0]),
            *(np.array([part[k] for k in same]) for part in (columns, rows, entries)),
        )
        for same in copies.values()
    ]


def with_names_of(whole: ConeForm, block: ConeForm, rows: Ints, columns: Ints) -> ConeForm:
    """Return the block's form with the user's names for its rows and variables, for messages."""
    named = {name: replace(r, matrix=r.matrix[:, rows]) for name, r in whole.named.items()}
    own = {name: replace(r, matrix=r.matrix[:, columns]) for name, r in whole.variables.items()}
    return replace(block, named=named, variables=own)


def _components(form: ConeForm, terms: CostTerms) -> list[Ints] | None:
    """Label each column, row, cost term and price with its connected component.

    A component with no bidder joins the first. The result is None if one has all the bidders.
    """
    from scipy.sparse.csgraph import connected_components

    height, width = form.A.shape
    parts = [[abs(form.A), form.cone_links], [terms.entries, None], [None, abs(form.price_map)]]
    links = sp.coo_array(sp.block_array(parts))
    size = width + links.shape[0]
    graph = sp.csr_array((links.data, (links.row + width, links.col)), (size, size))
    labels = connected_components(graph, directed=False)[1]
    if len(blocks := np.unique(labels[: form.n])) < 2:
        return None
    labels = np.where(np.isin(labels, blocks), blocks.searchsorted(labels), 0)
    return np.split(labels, np.cumsum([width, height, len(terms.c)]))


def _grouped(labels: Ints, count: int) -> list[Ints]:
    """Return, for each label below `count`, the indices that have it."""
    ends = np.bincount(labels, minlength=count).cumsum()[:-1]
    return np.split(np.argsort(labels, kind="stable"), ends)


def _diagonal_blocks(
    matrix: Sparse, rows: list[Ints], columns: list[Ints]
) -> list[tuple[Floats, Ints, Ints]]:
    """Cut the blocks with these rows and columns out of a block-diagonal matrix.

    Each is returned as the three arrays of the CSR format, which is far quicker than slicing.
    """
    ordered = sp.csr_array(matrix[np.concatenate(rows)][:, np.concatenate(columns)])
    ordered.sort_indices()
    found, top, left = [], 0, 0
    for own, across in zip(rows, columns, strict=True):
        starts = ordered.indptr[top : top + len(own) + 1]
        span = slice(starts[0], starts[-1])
        found.append((ordered.data[span], ordered.indices[span] - left, starts - starts[0]))
        top, left = top + len(own), left + len(across)
    return found
