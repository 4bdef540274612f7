"""Deciding TDI and integrality by visiting every vertex.

With variables beyond the allocation, each vertex of the allocations is the shadow of a vertex of
the lifted system, but not every shadow is a vertex. A fractional one counts only if some objective
prefers it to all the other shadows.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction

from kkt_auction.integrality.budget import Budget, OutOfWork
from kkt_auction.integrality.exact import (
    ONE,
    Inequalities,
    Rational,
    as_fractions,
    denominator,
    with_signs,
)
from kkt_auction.integrality.findings import Findings
from kkt_auction.integrality.hilbert import objective_without_whole_dual
from kkt_auction.integrality.verdicts import Verdict
from kkt_auction.integrality.vertices import feasible_tableau, vertices

Points = dict[tuple[Fraction, ...], list[Rational]]


def enumerate_vertices(system: Inequalities, findings: Findings, budget: Budget) -> None:
    n, lifted = system.n, system.width > system.n
    shadows: Points = {}
    rays: Points = {}
    # One large determinant must not use up the work that integrality needs.
    for_tdi = budget.share(2) if findings.integral is None else budget
    testing_tdi, count = findings.tdi is None, 0
    for vertex in vertices(system, budget):
        count += 1
        allocation = vertex.point[:n]
        if lifted:
            budget.spend(5 * n * (1 + len(vertex.rays)))
            shadows[as_fractions(allocation)] = allocation
            rays.update({as_fractions(ray[:n]): ray[:n] for ray in vertex.rays if any(ray[:n])})
        elif findings.integral is None and denominator(allocation) > 1:
            findings.refute_integral(as_fractions(allocation))
        if testing_tdi:
            testing_tdi = False
            with suppress(OutOfWork):
                if objective := objective_without_whole_dual(system, vertex, for_tdi):
                    findings.refute_tdi(objective)
                testing_tdi = objective is None
        if findings.integral is not None and not testing_tdi:
            return

    if not count:
        reason = "No point satisfies the rows, so there is nothing to refute it."
        findings.tdi, findings.integral = Verdict(True, reason), Verdict(True, reason)
        return
    if testing_tdi:
        findings.prove_tdi(f"The tight rows form a Hilbert basis at every vertex ({count:,}).")
    if findings.integral is not None:
        return
    for exact, shadow in shadows.items():
        if denominator(shadow) > 1 and _is_extreme(shadow, shadows.values(), rays.values(), budget):
            findings.refute_integral(exact)
            return
    findings.integral = Verdict(True, "Enumeration shows every vertex of the allocations is whole.")


def _is_extreme(
    point: list[Rational],
    points: Iterable[list[Rational]],
    rays: Iterable[list[Rational]],
    budget: Budget,
) -> bool:
    """Whether some objective falls towards every other point and along every ray."""
    away = [[x - y for x, y in zip(other, point, strict=True)] for other in points]
    rows = [dict(enumerate(direction)) for direction in [*away, *rays] if any(direction)]
    budget.spend(len(rows) * len(point))
    return feasible_tableau(with_signs(rows, [-ONE] * len(rows), 0, len(point)), budget) is not None
