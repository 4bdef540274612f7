"""Exact enumeration of vertices, by walking from basis to basis with the simplex method's pivots.

Loosening row i by εⁱ makes the polyhedron simple, so the lexicographic ratio test reaches each
of its bases. Those that belong to one vertex of the true polyhedron triangulate the cone of the
rows that are tight there, also where equalities keep that cone from being pointed.

If the polyhedron contains a line, a "vertex" is one point of a minimal face.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.exact import ONE, ZERO, Inequalities, Rational


@dataclass(frozen=True)
class Tableau:
    """Row i is the combination Σ_k table[i][k] · row basis[k]. The last column holds its slack.

    So a unit of slack in row basis[k] adds table[i][k] to the slack of row i.
    """

    basis: tuple[int, ...]
    table: list[list[Rational]]

    def basis_after(self, row: int, place: int) -> tuple[int, ...]:
        return (*self.basis[:place], row, *self.basis[place + 1 :])

    def pivot(self, row: int, place: int, budget: Budget) -> Tableau:
        pivot = self.table[row][place]
        step = [(k, -value / pivot) for k, value in enumerate(self.table[row]) if value]
        changed = [index for index, line in enumerate(self.table) if line[place]]
        bits = max(value.height_bits() for _, value in step)
        budget.spend(10 + len(changed) * (2 + len(step)) * (1 + bits // 32) // 3)
        table = self.table.copy()
        for index in changed:
            line = table[index] = table[index].copy()
            factor = line[place]
            for k, value in step:
                line[k] += factor * value
            line[place] = factor / pivot
        return Tableau(self.basis_after(row, place), table)

    def column(self, place: int) -> list[Rational]:
        """The change in x per unit of slack in row basis[place]; for place −1, x itself."""
        return [line[place] for line in self.table[-len(self.basis) :]]


@dataclass(frozen=True)
class Vertex:
    point: list[Rational]
    tight: list[int]
    tableaux: list[Tableau]  # one for each simplex of the triangulation
    edges: list[list[Rational]]  # the directions in which edges leave it
    rays: list[list[Rational]]  # those among them that never end


def feasible_tableau(system: Inequalities, budget: Budget) -> Tableau | None:
    """A first vertex, or None if there is no feasible point."""
    columns = range(system.width)
    budget.spend(len(system.rows) * system.width // 2)
    table = [
        [-row[j] if j in row else ZERO for j in columns] + [bound]
        for row, bound in zip(system.rows, system.bounds, strict=True)
    ]
    tableau = Tableau(tuple(system.height + j for j in columns), table)
    constraints = range(system.count)
    for free in columns[system.n :]:
        row = next((i for i in constraints if tableau.table[i][free]), None)
        if row is not None:
            tableau = tableau.pivot(row, free, budget)
    # The dual simplex method on a zero objective. Least indices keep it from cycling.
    while (row := next((i for i in constraints if tableau.table[i][-1] < 0), None)) is not None:
        helpful = [k for k in columns if tableau.table[row][k] > 0]
        if not helpful:
            return None
        budget.spend(system.count // 4)
        tableau = tableau.pivot(row, min(helpful, key=tableau.basis.__getitem__), budget)
    return tableau


def vertices(system: Inequalities, budget: Budget) -> Iterator[Vertex]:
    start = feasible_tableau(system, budget)
    if start is None:
        return
    # With the smallest powers of ε on the first basis, that basis stays feasible.
    power = [index + system.count * (index in start.basis) for index in range(len(system.rows))]
    seen: set[frozenset[int]] = set()
    exits: list[tuple[Tableau, int, int]] = []
    yield _explore(start, system.count, power, seen, exits, budget)
    while exits:
        tableau, row, place = exits.pop()
        if frozenset(tableau.basis_after(row, place)) not in seen:
            neighbour = tableau.pivot(row, place, budget)
            yield _explore(neighbour, system.count, power, seen, exits, budget)


def _explore(
    first: Tableau,
    count: int,
    power: list[int],
    seen: set[frozenset[int]],
    exits: list[tuple[Tableau, int, int]],
    budget: Budget,
) -> Vertex:
    """Visit every basis of one vertex, and note in `exits` a pivot along each of its edges."""
    tight = [i for i in range(count) if not first.table[i][-1]]
    vertex = Vertex(first.column(-1), tight, [first], [], [])
    seen.add(frozenset(first.basis))
    known_edges: set[tuple[bool, ...]] = set()
    for tableau in vertex.tableaux:  # grows as we go
        table = tableau.table
        budget.spend(len(tableau.basis) * (5 + len(tight) // 4))
        for place, leaving in enumerate(tableau.basis):
            if leaving >= count:
                continue
            if blocking := [i for i in tight if table[i][place] < ZERO]:
                row = _first_to_block(tableau, place, blocking, power, budget)
                basis = frozenset(tableau.basis_after(row, place))
                if basis not in seen:
                    seen.add(basis)
                    vertex.tableaux.append(tableau.pivot(row, place, budget))
                continue
            loosened = tuple(bool(table[i][place]) for i in tight)
            if loosened in known_edges:
                continue
            known_edges.add(loosened)
            budget.spend(5 + len(table) // 3)
            vertex.edges.append(tableau.column(place))
            if blocking := [i for i in range(count) if table[i][place] < ZERO]:
                exits.append(
                    (tableau, _first_to_block(tableau, place, blocking, power, budget), place)
                )
            else:
                vertex.rays.append(vertex.edges[-1])
    return vertex


def _first_to_block(
    tableau: Tableau, place: int, rows: list[int], power: list[int], budget: Budget
) -> int:
    """The lexicographic ratio test. Row i has the slack  s_i + εⁱ − Σ_k table[i][k] ε^basis[k]."""
    if len(rows) == 1:
        return rows[0]
    table = tableau.table

    def least(k: int, sign: Rational) -> list[int]:
        budget.spend(2 + len(rows) // 2)
        ratios = [sign * table[i][k] / table[i][place] for i in rows]
        smallest = min(ratios)
        return [i for i, ratio in zip(rows, ratios, strict=True) if ratio == smallest]

    rows = least(-1, -ONE)
    for index in sorted([*rows, *tableau.basis], key=power.__getitem__):
        if len(rows) == 1:
            break
        if index in rows:
            rows.remove(index)
        elif index in tableau.basis:
            rows = least(tableau.basis.index(index), ONE)
    return rows[0]
