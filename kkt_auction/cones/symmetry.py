"""Find the bidders that are interchangeable in a form, and permute solutions among them.

The form is a graph of columns, rows, cones and terms of the cost. To test a permutation of the
bidders, colour refinement (Weisfeiler and Leman) proposes where all other nodes go, and the edges
are then compared exactly. So a symmetry can be missed, but none is reported that does not exist.
A row that the variables' own bounds imply does not change the domain, and is left out of the graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import entry_rows, row_maxima
from kkt_auction.cones.terms import CostTerms
from kkt_auction.support.arrays import Bools, Floats, Ints, Sparse

Hashes = NDArray[np.uint64]
_TRIED_CLASSES = 8  # a bidder is compared with at most this many classes, the latest first


class Symmetry:
    """The classes of bidders within which no permutation changes the domain or the cost."""

    def __init__(self, form: ConeForm, costs: CostTerms | None) -> None:
        idle, self._onto_bounds = _implied_by_bounds(form)
        self._norms = np.where(form.sections < 2, row_maxima(abs(form.A)), 1)
        self._norms[self._norms == 0] = 1
        self._graph = _graph(form, costs, self._norms, idle)
        self.classes = _classes(self._graph)

    def carried(self, x: Floats, z: Floats, source: Ints, target: Ints) -> tuple[Floats, Floats]:
        """Convert optimal x and z for one order of the bidders' weights into those for another.

        `source` and `target` have a tag for each profile and bidder, which is equal for bidders of
        one class with equal weights. `target` permutes `source` within the classes. Every variable
        and row gets the mean of those that play the same part at `source`. By convexity that mean
        is optimal too (Grohe, Kersting, Mladenov and Selman, 2014), and it is equal for equal tags.
        """
        values = np.hstack([x, (z @ self._onto_bounds) * self._norms])
        count, nodes = values.shape
        colours = self._graph.refined(np.vstack([source, target]))[:, :nodes]
        before, after = np.split(np.argsort(colours, axis=1, kind="stable"), 2)
        runs = np.take_along_axis(colours[:count], before, 1)
        np.put_along_axis(values, after, run_means(np.take_along_axis(values, before, 1), runs), 1)
        return values[:, : x.shape[1]], values[:, x.shape[1] :] / self._norms


def run_means(values: Floats, keys: NDArray[Any]) -> Floats:
    """Replace each value by the mean over its run of equal keys, along each row.

    A run of equal values keeps them exactly, so a share that is on its bound stays on it.
    """
    is_first = np.ones(keys.shape, bool)
    is_first[:, 1:] = keys[:, 1:] != keys[:, :-1]
    starts, flat = np.flatnonzero(is_first), values.ravel()
    lengths = np.diff(starts, append=flat.size)
    offsets = np.add.reduceat(flat - flat[starts].repeat(lengths), starts) / lengths
    return np.asarray((flat[starts] + offsets).repeat(lengths).reshape(values.shape))


def _classes(graph: _Graph) -> list[Ints]:
    """Partition the bidders into classes within which every permutation is a symmetry of the graph.

    Colour refinement proposes the classes. One that fails the exact test is split by testing swaps.
    """
    colours, found = graph.refined(np.zeros((1, graph.n), np.int64))[0, : graph.n], []
    order = np.argsort(colours, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(colours[order])) + 1):
        # A swap and a cycle generate all permutations.
        if len(alike) == 1 or (graph.allows(alike[:2]) and graph.allows(alike)):
            found.append(alike)
            continue
        classes: list[list[int]] = []
        for bidder in alike.tolist():
            for members in classes[: -_TRIED_CLASSES - 1 : -1]:
                if graph.allows(np.array([members[0], bidder])):
                    members.append(bidder)
                    break
            else:
                classes.append([bidder])
        found += map(np.array, classes)
    return found


def _implied_by_bounds(form: ConeForm) -> tuple[Bools, Sparse]:
    """Find the inequalities that the variables' bounds imply, and a map that moves z off them.

    Where such a row is tight its variables are at their bounds, so its multiplier can be moved to
    the rows of those bounds. Returns a mask by row, and a matrix M for which z M is the new z.
    """
    A, rows, height = form.A, entry_rows(form.A), len(form.b)
    lower, upper, sources = form.column_bounds()
    rising = A.data > 0
    with np.errstate(all="ignore"):
        terms = A.data * np.where(rising, upper[A.indices], lower[A.indices])
    idle = (form.sections == 1) & (np.bincount(rows, terms, height) <= form.b)
    idle[sources[sources >= 0]] = False
    bound = sources[rising.astype(np.int64), A.indices]
    moved = idle[rows] & (bound >= 0)  # a ≥ 0 has no row, and its multiplier follows from the rest
    ratios = A.data[moved] / A.data[A.indptr[bound[moved]]]
    onto = sp.csr_array((ratios, (rows[moved], bound[moved])), (height, height))
    return idle, sp.csr_array(onto + sp.diags_array(1.0 * ~idle))


@dataclass(frozen=True, eq=False)
class _Graph:
    """A graph with coloured nodes and labelled edges, whose automorphisms are symmetries of a form.

    The first n nodes are the bidders. Each edge is listed in both directions.
    """

    n: int
    colours: Ints
    tails: Ints
    heads: Ints
    labels: Ints

    @cached_property
    def _adjacency(self) -> Sparse:
        """The adjacency matrix, whose entries are odd 64-bit hashes of the edges' labels.

        Products with it wrap around at 2⁶⁴.
        """
        hashes = _mixed(self.labels.astype(np.uint64)) | np.uint64(1)
        return sp.csr_array((hashes, (self.tails, self.heads)), (len(self.colours),) * 2)

    def refined(self, tags: Ints) -> Hashes:
        """Run colour refinement until it is stable, and return each node's colour as a hash.

        Each row of `tags` gives the bidders extra initial colours, and yields one row of the
        result.
        """
        padded = np.pad(tags, ((0, 0), (0, len(self.colours) - self.n)))
        colours = _mixed((self.colours * (self.n + 1) + padded).astype(np.uint64))
        count = -1
        while count < (count := int(np.count_nonzero(np.diff(np.sort(colours, axis=1))))):
            colours = _mixed(colours + (self._adjacency @ colours.T).T)
        return colours

    def allows(self, cycle: Ints) -> bool:
        """Test whether moving each bidder in `cycle` to the next place extends to a symmetry."""
        tags = np.arange(self.n)
        moved = tags.copy()
        moved[np.roll(cycle, -1)] = cycle
        before, after = np.argsort(self.refined(np.stack([tags, moved])), axis=1, kind="stable")
        image = np.empty_like(before)
        image[before] = after
        return (
            np.array_equal(moved[image[: self.n].clip(max=self.n - 1)], tags)
            and np.array_equal(self.colours[image], self.colours)
            and np.array_equal(self._edges(image), self._edges(np.arange(len(image))))
        )

    def _edges(self, image: Ints) -> Ints:
        """List the edges and their labels in sorted order, after mapping the nodes by `image`."""
        ends = image[self.tails] * len(image) + image[self.heads]
        order = np.argsort(ends)
        return np.stack([ends[order], self.labels[order]])


def _graph(form: ConeForm, costs: CostTerms | None, norms: Floats, idle: Bools) -> _Graph:
    """Build the coloured graph of a form, with a node for each column, row, cost term and cone.

    The edges are labelled by the coefficients. Each row is divided by its entry of `norms`, and the
    `idle` rows get no edges.
    """
    costs = costs or CostTerms.of_linear(np.zeros(form.width))
    roles, rows = form.sections.copy(), np.arange(form.linear_rows, len(form.b))
    roles[rows] += np.array([role for cone in form.cones for role in cone.roles], np.int64)
    owners = np.repeat(np.arange(len(form.cones)), [cone.size for cone in form.cones])
    members = sp.csr_array((np.ones(len(rows)), (owners, rows)), (len(form.cones), len(form.b)))
    scaled = sp.csr_array(form.A, copy=True)
    scaled.data = np.where(idle[entry_rows(scaled)], 0, scaled.data / norms[entry_rows(scaled)])
    scaled.eliminate_zeros()
    links = sp.coo_array(sp.block_array([[scaled, None], [costs.L, None], [None, members]]))

    kinds = {kind: k for k, kind in enumerate(dict.fromkeys([*costs.functions, *form.cones]))}
    features: list[tuple[Any, ...]] = [
        (0, np.arange(form.width) < form.n, form.integer, costs.linear),
        (1, roles, idle, form.b / norms),
        (2, [kinds[function] for function in costs.functions], costs.c, costs.d),
        (3, [kinds[cone] for cone in form.cones], 0, 0),
    ]
    table = np.vstack([np.column_stack(np.broadcast_arrays(*part)) for part in features]) + 0.0
    colours = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    labels = np.unique(links.data, return_inverse=True)[1]
    ends = links.row.astype(np.int64) + form.width, links.col.astype(np.int64)
    return _Graph(form.n, colours, np.append(*ends), np.append(*ends[::-1]), np.tile(labels, 2))


def _mixed(numbers: Hashes) -> Hashes:
    """Hash each 64-bit integer with Steele, Lea and Flood's SplitMix64."""
    numbers = numbers + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))
