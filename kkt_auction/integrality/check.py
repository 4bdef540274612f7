"""`check_tu` and `check_integrality`, the entry points.

TU ⇒ TDI, and TDI with whole b ⇒ whole vertices. Neither converse holds.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NoReturn

import scipy.sparse as sp
from numpy.typing import ArrayLike

from kkt_auction.domains.domain import Domain, region_of
from kkt_auction.integrality.families.polymatroid import position_verdicts
from kkt_auction.integrality.system import PositionSystem, System, canonical, system_of
from kkt_auction.integrality.verdicts import (
    ObjectiveWitness,
    PartialVerdicts,
    SubmatrixWitness,
    Verdict,
    VertexWitness,
    undecided,
)
from kkt_auction.support import limits
from kkt_auction.support.arrays import Sparse, as_count, as_floats, count_text
from kkt_auction.support.errors import InputError, TooLargeError, advice
from kkt_auction.support.plain_text import prints_anywhere
from kkt_auction.support.rationals import Fractions

if TYPE_CHECKING:
    from kkt_auction.cones.form import ConeForm
    from kkt_auction.domains import Domain

_COST_LEFT_OUT = (
    " The cost was left out. It is not linear in the allocation, so the best allocation need not "
    "be a vertex; auction.is_integral tells whether it is whole."
)


@prints_anywhere
@dataclass(frozen=True, eq=False)
class Integrality:
    """Three verdicts on one system of inequalities, from `check_integrality`.

    Using it as a bool raises `TypeError`.

    Attributes
    ----------
    tu : Verdict
        Is the matrix totally unimodular (TU)? A "no" has a `SubmatrixWitness`.
    tdi : Verdict
        Are the rows, as written and together with a ≥ 0, totally dual integral (TDI)? A "no" has an
        `ObjectiveWitness`.
    integral : Verdict
        Is every vertex of the set of allocations whole? A "no" has a `VertexWitness`.
    system : str
        A sentence saying which system was judged. `rows` returns it.
    """

    tu: Verdict[SubmatrixWitness]
    tdi: Verdict[ObjectiveWitness]
    integral: Verdict[VertexWitness]
    system: str
    _judged: System | PositionSystem | None = field(repr=False)

    def rows(self, indices: Iterable[int] | None = None) -> tuple[Fractions, Fractions]:
        """G and b of the judged system G x ≤ b. The bounds a ≥ 0 have no rows.

        Parameters
        ----------
        indices : iterable of int, optional
            Picks some of the rows, such as those of a witness. By default all.

        Returns
        -------
        G : ndarray of Fraction, shape (n_rows, n_columns)
            Dense. The allocations are the first columns.
        b : ndarray of Fraction, shape (n_rows,)
            The bounds.

        Raises
        ------
        InputError
            If the domain is not linear, or an index is out of range.
        TooLargeError
            If the rows have over 5 million entries.
        """
        if self._judged is None:
            raise InputError("The domain is not linear, so no rows were judged.")
        height, width = self._judged.height, self._judged.width
        chosen = None if indices is None else [as_count(k, "A row's index", 0) for k in indices]
        if chosen and max(chosen) >= height:
            raise InputError(f"A row's index must be below {count_text(height)}.")
        entries = width * (height if chosen is None else len(chosen))
        if entries > limits.SYSTEM_ENTRIES:
            raise TooLargeError(
                f"These rows have {count_text(entries)} entries, and the limit is "
                f"{limits.SYSTEM_ENTRIES:,}. Ask for fewer at a time, with rows(indices)."
            )
        return self._judged.rows(range(height) if chosen is None else chosen)

    def __bool__(self) -> NoReturn:
        raise TypeError("There are three verdicts here. Look at one, as in .integral.holds.")

    def __str__(self) -> str:
        return (
            f"{self.system}\nTU:       {self.tu}\nTDI:      {self.tdi}\nIntegral: {self.integral}"
        )


def check_tu(
    G: ArrayLike | Sparse, *, budget: int = limits.INTEGRALITY_STEPS
) -> Verdict[SubmatrixWitness]:
    """Decide whether G is totally unimodular: every square submatrix has determinant 0 or ±1.

    Parameters
    ----------
    G : array_like or sparse matrix, shape (n_rows, n_columns)
        The matrix.
    budget : int, default 4000000
        The steps of work allowed before the verdict is "undecided".

    Returns
    -------
    Verdict
        A "no" has a `SubmatrixWitness`.

    Raises
    ------
    InputError
        If G is not a matrix of finite numbers, or `budget` is not a positive integer.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> ka.check_tu([[1, 1, 0], [0, 1, 1]]).holds
    True
    >>> print(ka.check_tu([[1, 1, 0], [0, 1, 1], [1, 0, 1]]).witness)
    rows (0, 1, 2) and columns (0, 1, 2) have determinant 2
    """
    steps = as_count(budget, "budget")
    if not sp.issparse(G):
        return _decide_tu(canonical(as_floats(G, "G", ndim=2)), steps)
    entries = sp.coo_array(G)
    if entries.ndim != 2:
        raise InputError(f"G must be a matrix; got shape {entries.shape}.")
    as_floats(entries.data, "The stored entries of G")
    return _decide_tu(canonical(entries), steps)


def check_integrality(domain: Domain, *, budget: int = limits.INTEGRALITY_STEPS) -> Integrality:
    """Decide whether a domain's rows are TU and TDI, and whether its vertices are whole.

    Totally unimodular (TU) rows are totally dual integral (TDI), and TDI rows with whole bounds
    have whole vertices. The optimal auction can then hand out whole units. A cost is left out of
    the question.

    Parameters
    ----------
    domain : Domain
        Any domain. On a nonlinear one the three questions do not apply.
    budget : int, default 4000000
        The steps of work allowed for TU, and as many again for the theorems on the other two
        questions, and for the search.

    Returns
    -------
    Integrality
        With the verdicts `tu`, `tdi` and `integral`.

    Raises
    ------
    InputError
        If `domain` is not a `Domain`, or `budget` is not a positive integer.

    Examples
    --------
    >>> import kkt_auction as ka
    >>> found = ka.check_integrality(ka.domains.bundles([["a", "b"], ["b", "c"], ["a", "c"]]))
    >>> found.tu.answer, found.tdi.answer, found.integral.answer
    ('no', 'no', 'no')
    >>> print(found.integral.witness)
    vertex (1/2, 1/2, 1/2)
    """
    steps = as_count(budget, "budget")
    if not isinstance(domain, Domain):
        raise InputError(
            f"domain must be a Domain; got {type(domain).__name__}. "
            "For G a ≤ b, pass Domain.linear(G, b)."
        )
    region = region_of(domain)
    caveat = "" if region.cost.form is None else _COST_LEFT_OUT
    if (rates := region.polymatroid_rates) is not None:
        position = PositionSystem(rates)
        sentence = (
            "Judged a(S) ≤ the sum of the first |S| rates for every non-empty set S of bidders, "
            "with a ≥ 0. Bidder i is in row k when bit i of k + 1 is set."
        )
        return Integrality(*position_verdicts(position), sentence + caveat, position)
    if region.form.cones:
        void: Verdict[NoReturn] = Verdict(None, "The domain is not linear.", applies=False)
        return Integrality(void, void, void, "No system was judged.", None)

    system = system_of(region.form)
    tu = _decide_tu(system.G, steps)
    known = _tdi_and_integral(system, tu, steps)
    open_ = undecided(steps, known.tried, _tips(system))
    tdi = open_ if known.tdi is None else known.tdi
    integral = open_ if known.integral is None else known.integral
    return Integrality(tu, tdi, integral, _description(region.form) + caveat, system)


def _decide_tu(matrix: Sparse, steps: int) -> Verdict[SubmatrixWitness]:
    from kkt_auction.integrality.tu.decide import decide_tu  # scipy's graphs are slow to import

    return decide_tu(matrix, steps)


def _tdi_and_integral(system: System, tu: Verdict[SubmatrixWitness], steps: int) -> PartialVerdicts:
    if tu.holds and system.has_whole_bounds():
        known = PartialVerdicts(True)
        known.prove_tdi("The matrix is TU.")
        return known
    from kkt_auction.integrality.decide import tdi_and_integral  # loads flint and HiGHS

    return tdi_and_integral(system, tu, steps)


def _tips(system: System) -> list[str]:
    tips = []
    if system.width > system.n:
        tips.append("Rows on the allocation alone are easier to judge.")
    elif (abs(system.G.data) != 1).any():
        tips.append(
            "So may leaving out rows with coefficients other than ±1, where they are slack."
        )
    return [
        *tips,
        advice(
            python="For your own priors, auction.is_integral tells whether the optimum is whole.",
            command_line="For your own priors, `kkt-auction solve -o tables.csv` shows whether the "
            "optimum is whole, as does is_integral in Python.",
        ),
    ]


def _description(form: ConeForm) -> str:
    sentence = "Judged the rows as written, with a ≥ 0"
    if form.width > form.n:
        sentence = (
            f"Judged the lifted system in a ≥ 0 and {form.width - form.n:,} more variable(s), for "
            "TU and TDI; for integrality, its projection onto the allocations"
        )
    if form.equalities:
        sentence += "; the equalities come first, and again negated after all the rows"
    if form.integer.any():
        sentence += "; the requirement that variables be whole was left out"
    return f"{sentence}."
