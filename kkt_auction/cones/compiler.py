"""Compile a user's cvxpy constraints and costs to a `ConeForm` and a `Cost`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from kkt_auction.cones.cost import Cost, from_row
from kkt_auction.cones.cvxpy_input import constraints_and_costs, untangled, variables_of
from kkt_auction.cones.form import ConeForm, Readout, unused_name
from kkt_auction.cones.kinds import Cone
from kkt_auction.cones.kinds.exponential import Exponential
from kkt_auction.cones.kinds.means import Power, PowerEpigraph, Rotated, SecondOrder
from kkt_auction.cones.kinds.semidefinite import Semidefinite
from kkt_auction.cones.negative_bounds import warn_of_negative_bounds
from kkt_auction.cones.restating import restated
from kkt_auction.cones.rows import sum_and_difference
from kkt_auction.support.arrays import Bools, Ints
from kkt_auction.support.errors import AuctionError, InputError
from kkt_auction.support.quiet import quietly

_WITHOUT_DUALS = (cp.constraints.FiniteSet, cp.constraints.OpRelEntrConeQuad)


class _Target(CLARABEL):  # type: ignore[misc]
    """A cvxpy solver interface that yields Clarabel's standard form, with integers allowed."""

    MIP_CAPABLE = True

    def name(self) -> str:
        # cvxpy refuses a custom solver under an official name, but some atoms look it up by this.
        return "Clarabel"


class Written(NamedTuple):
    """A domain as cvxpy objects: the allocation variable, and its constraints and costs by name."""

    a: Any
    named: dict[str, Any]
    costs: dict[str, Any]


def written_domain(
    n: int, constraints: Callable[[Any], Any], source: str = "The constraint function"
) -> Written:
    """Call the user's constraint function on an allocation of n bidders, and validate its result.

    `source` is what error messages call that function.
    """
    a = cp.Variable(n, name="a", nonneg=True)
    try:
        written = constraints(a)
    except AuctionError:
        raise
    except Exception as error:  # cvxpy raises plain Exceptions for `<` and chained comparisons
        raise InputError(
            f"{source} failed on an allocation of {n} bidders: {type(error).__name__}: {error}"
        ) from error
    return Written(a, *constraints_and_costs(written, source))


def compile_written(
    written: Written, kept: dict[bool, Compilation] | None = None, first: bool = True
) -> tuple[ConeForm, Cost]:
    """Compile a domain's cvxpy constraints and costs to a `ConeForm` and a `Cost`.

    `kept` caches the compilations without and with the cost, for reuse at other values of the
    Parameters. `first` says that the Parameters have the values with which the user wrote the
    domain, which enables one more warning about negative allocations.
    """
    (a, named, costs), n = written, written.a.size

    def compiled(rows: Mapping[str, Any]) -> ConeForm:
        if kept is None:
            return _compilation(a, rows).form()
        if (key := rows is not named) not in kept:
            kept[key] = _compilation(a, rows)
        return kept[key].form(again=True)

    form, total = compiled(named), cp.sum(list(costs.values())) if costs else cp.Constant(0)
    warn_of_negative_bounds(form, first)
    if total.is_constant():
        return form, Cost(np.zeros(n), float(total.value))
    name = unused_name(" + ".join(costs), named, ())
    rest, cost = from_row(compiled(named | {name: total <= 0}), name)
    # A cost that is linear where it is defined, such as 0·log(a − 1), still confines a.
    return rest if cost.form is None and len(rest.b) > len(form.b) else form, cost


def written_cost(n: int, function: Callable[[Any], Any]) -> Written:
    """Call the user's cost function on an allocation of n bidders, and validate its result.

    The `Written` that is returned holds that one cost.
    """

    def entry(a: Any) -> dict[str, Any]:
        cost = function(a)
        if isinstance(cost, cp.Minimize | cp.Maximize):
            return {"cost": cost}
        if not isinstance(cost, cp.Expression | Real) or getattr(cost, "size", 1) != 1:
            shape = f" of shape {cost.shape}" if hasattr(cost, "shape") else ""
            raise InputError(
                f"The cost function gave a {type(cost).__name__}{shape}. Return one number, "
                "such as the sum of those entries."
            )
        return {"cost": cp.Minimize(cost)}

    return written_domain(n, entry, "The cost function")


def _compilation(a: Any, written: Mapping[str, Any]) -> Compilation:
    """Set up the `Compilation` of constraints on the allocation `a`, finding the user's variables.

    A variable counts as unnamed if it has one of cvxpy's default names, such as "var12".
    """
    named = untangled([a], written)
    own = [v for v in sorted(variables_of(named.values()), key=lambda v: v.id) if v is not a]
    unnamed = [v for v in own if re.fullmatch(r"var\d+", v.name())]
    variables: dict[str, Any] = {}
    names = {variable.name() for variable in own}
    for variable in (v for v in own if not re.fullmatch(r"var\d+", v.name())):
        variables[unused_name(variable.name(), variables, names)] = variable
    return Compilation([a], a.size, named, variables, unnamed)


class Compilation:
    """A cvxpy problem that is built only to extract the `ConeForm` of some named constraints.

    The form's first columns are the `leading` variables in C order, and the first `n` of those are
    non-negative. It can read out the values of `variables`, and marks the columns of the user's
    `unnamed` variables to tell them from cvxpy's auxiliary ones.
    """

    def __init__(
        self,
        leading: Sequence[Any],
        n: int,
        named: Mapping[str, Any],
        variables: Mapping[str, Any],
        unnamed: Sequence[Any] = (),
    ) -> None:
        self._n, self._named, self._variables, self._target = n, named, variables, _Target()
        # A temporary marker constraint on each variable alone shows which columns it has.
        markers: dict[Any, Any] = {
            (name, unit): cp.vec(part(variable), order="C") <= 0
            for name, variable in variables.items()
            for unit, part in _parts(variable)
        }
        if sums := [cp.sum(part(variable)) for variable in unnamed for _, part in _parts(variable)]:
            markers[None] = cp.sum(cp.hstack(sums)) <= 0
        with self._compiling():
            rewritten = {name: restated(name, constraint) for name, constraint in named.items()}
        self._priced = {name: (items[0].id, named[name]) for name, items in rewritten.items()}
        self._priced |= {key: (marker.id, marker) for key, marker in markers.items()}
        constraints = [*(item for items in rewritten.values() for item in items), *markers.values()]
        flat = cp.hstack([cp.vec(variable, order="C") for variable in leading])
        # The cost of each leading variable is its position, which tells where cvxpy put it.
        self._problem = cp.Problem(cp.Minimize(np.arange(1, flat.size + 1) @ flat), constraints)

    def form(self, again: bool = False) -> ConeForm:
        """Compile the constraints to a `ConeForm`, at the present values of their Parameters.

        With `again`, cvxpy caches its canonicalisation for later values, if the problem is DPP.
        """
        with self._compiling():
            form, duals, booleans = self._rows(again and self._problem.is_dpp())
            prices: dict[Any, Readout] = {
                key: _price_map(len(form.b), constraint, *(found.get(number) for found in duals))
                for key, (number, constraint) in self._priced.items()
            }
        readouts, kept, unnamed = {}, np.ones(len(form.b), bool), None
        for name, variable in self._variables.items():
            rows = {unit: prices.pop((name, unit)).matrix for unit, _ in _parts(variable)}
            matrix = sum(unit * (select @ form.A) for unit, select in rows.items())
            readouts[name] = Readout(sp.csr_array(matrix), variable.shape)
            for select in rows.values():
                kept[select.indices] = False
        if marker := prices.pop(None, None):
            unnamed, kept[marker.matrix.indices] = (marker.matrix @ form.A).toarray()[0] != 0, False
        form = replace(form, named=prices, variables=readouts, unnamed=unnamed)
        form = form.take(np.flatnonzero(kept), form.equalities).without_infinite_rows()
        _check_finite(form)
        form = _with_unit_bounds(_without_implied_bounds(form), np.flatnonzero(booleans))
        return _with_power_epigraphs(_with_rotated_cones(form))

    @contextmanager
    def _compiling(self) -> Iterator[None]:
        """Silence cvxpy's warnings, and turn its exceptions into an `InputError`."""
        try:
            with quietly():
                yield
        except (AuctionError, MemoryError):
            raise
        except Exception as error:  # cvxpy's atoms raise many types, some without a message
            names, reason = ", ".join(map(repr, self._named)), str(error) or type(error).__name__
            raise InputError(
                f"cvxpy could not compile the constraints {names}: {reason}"
            ) from error

    def _rows(self, dpp: bool) -> tuple[ConeForm, tuple[dict[int, Any], ...], Bools]:
        """Canonicalise the problem. Return its raw form, two probes of the duals, and the booleans.

        The probes hold, by constraint id, the duals that cvxpy reports for z = (1, 1, …) and for z
        = (1, 2, 3, …). The last result marks the boolean columns.
        """
        data, chain, inverse = self._problem.get_problem_data(
            self._target, ignore_dpp=not dpp, solver_opts={}
        )
        height, width = data["A"].shape
        solved = {"status": "Solved", "obj_val": 0, "solve_time": 0, "iterations": 0}
        duals = tuple(
            chain.invert(SimpleNamespace(x=np.zeros(width), z=z, **solved), inverse).dual_vars
            for z in (np.ones(height), np.arange(1.0, height + 1))
        )
        order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        A = sp.csr_array(sp.csc_array(data["A"])[:, order])
        A.eliminate_zeros()
        variable = data["param_prob"].x
        booleans = np.isin(order, np.ravel(variable.boolean_idx))
        integer = booleans | np.isin(order, np.ravel(variable.integer_idx))
        b, dims = np.array(data["b"], dtype=float), data["dims"]
        return ConeForm(self._n, A, b, dims.zero, _cones(dims), {}, integer), duals, booleans


def _parts(variable: Any) -> list[tuple[complex, Callable[[Any], Any]]]:
    """List a variable's real and any imaginary part.

    Each is a pair of 1 or i, and the function that extracts the part.
    """
    return [(1, cp.real), (1j, cp.imag)] if variable.is_complex() else [(1, lambda same: same)]


def _cones(dims: Any) -> tuple[Cone, ...]:
    """List the nonlinear cones that cvxpy's cone dimensions describe, in row order."""
    return (
        *(SecondOrder(size) for size in dims.soc),
        *(Semidefinite(side * (side + 1) // 2) for side in dims.psd),
        *(Exponential() for _ in range(dims.exp)),
        *(Power(3, (float(alpha), 1 - float(alpha))) for alpha in dims.p3d),
        *(Power(len(alphas) + 1, _summing_to_one(alphas)) for alphas in dims.pnd),
    )


def _summing_to_one(exponents: Sequence[float]) -> tuple[float, ...]:
    """Normalise a power cone's exponents so that they sum to exactly 1.

    cvxpy accepts 0.3333333 for a third, but Clarabel needs the sum to be exact.
    """
    shares = [float(exponent / sum(exponents)) for exponent in exponents[:-1]]
    return (*shares, 1 - sum(shares))


def _own_shape(constraint: Any, dual: Any) -> Any:
    """Reshape a dual from cvxpy, whose layouts vary, to the shape of its constraint."""
    if isinstance(constraint, cp.SOC):  # ‖x‖ ≤ t is loosened by raising t
        dual = np.reshape(dual, (constraint.args[0].size, -1))[:, 0]
    return np.reshape(dual, constraint.shape, order="F")


def _price_map(height: int, constraint: Any, factor: Any, marked: Any) -> Readout:
    """Recover cvxpy's linear map from z to a constraint's dual.

    Every real number in a dual is a multiple of one entry of z. The dual at z = (1, 1, …) is that
    `factor`, and the dual `marked` at z = (1, 2, 3, …) then gives the row. Where cvxpy has no dual,
    the price is NaN.
    """
    size = int(np.prod(constraint.shape))
    matrix = sp.csr_array((size, height))
    if not size or factor is None or isinstance(constraint, _WITHOUT_DUALS):
        return Readout(matrix, constraint.shape, known=False)
    factor, marked = (_own_shape(constraint, dual).ravel() for dual in (factor, marked))
    for part, unit in ((np.real, 1), (np.imag, 1j)):
        entries = np.flatnonzero(part(factor))
        if len(entries):
            values = part(factor)[entries]
            rows = np.rint(part(marked)[entries] / values).astype(int) - 1
            matrix = matrix + sp.csr_array((unit * values, (entries, rows)), matrix.shape)
    return Readout(matrix, constraint.shape)


def _check_finite(form: ConeForm) -> None:
    broken = np.flatnonzero(~np.isfinite(form.b + abs(form.A).sum(axis=1)))
    if len(broken):
        raise InputError(
            f"There is an infinite coefficient in {form.row_name(int(broken[0]))}, or an "
            "infinite bound that nothing can meet. Use finite numbers."
        )


def _without_implied_bounds(form: ConeForm) -> ConeForm:
    """Drop the rows that cvxpy adds for a ≥ 0; a row the user named stays."""
    rows = np.arange(len(form.b))
    implied = (rows >= form.equalities) & (rows < form.linear_rows) & (form.b == 0)
    implied &= (np.diff(form.A.indptr) == 1) & (form.A[:, : form.n].sum(axis=1) < 0)
    return form.take(rows[~implied | form.named_rows], form.equalities)


def _with_unit_bounds(form: ConeForm, columns: Ints) -> ConeForm:
    """Add 0 ≤ x ≤ 1 for boolean variables, which cvxpy leaves to the solver."""
    if not len(columns):
        return form
    select = sp.eye_array(form.width, format="csr")[columns]
    return form.with_rows(sp.vstack([select, -select]), np.repeat([1.0, 0.0], len(columns)))


def _with_rotated_cones(form: ConeForm) -> ConeForm:
    """Recover the rotated cones u v ≥ ‖r‖², which cvxpy writes as ‖(u − v, 2r)‖ ≤ u + v.

    u and v may have very different scales, as in `sum_squares(a) <= 1e12`, and the smaller would be
    lost to rounding in their sum.
    """
    sizes = np.array([cone.size for cone in form.cones], dtype=np.int64)
    starts = form.linear_rows + np.cumsum(sizes) - sizes
    places = np.flatnonzero(
        [isinstance(cone, SecondOrder) and cone.size > 2 for cone in form.cones]
    )
    top, second = abs(form.A[starts[places]]), abs(form.A[starts[places] + 1])
    places = places[(abs(top - second).sum(axis=1) == 0) & (top.sum(axis=1) > 0)]
    if not len(places):
        return form
    mix, cones = sum_and_difference(len(form.b), starts[places], 1), list(form.cones)
    for place in places:
        cones[place] = Rotated(cones[place].size)
    A = sp.csr_array(mix @ form.A)
    A.eliminate_zeros()
    named = {name: price.then(mix) for name, price in form.named.items()}
    return replace(form, A=A, b=mix @ form.b, cones=tuple(cones), named=named)


def _with_power_epigraphs(form: ConeForm) -> ConeForm:
    """Turn each power cone of three rows whose second is constant into a `PowerEpigraph`."""
    cones, constant, row = [], np.diff(form.A.indptr) == 0, form.linear_rows
    for cone in form.cones:
        plain = type(cone) is Power and cone.size == 3 and constant[row + 1]
        cones.append(PowerEpigraph(3, cone.exponents) if plain else cone)
        row += cone.size
    return replace(form, cones=tuple(cones))
