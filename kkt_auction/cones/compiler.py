"""Compile cvxpy constraints to a `ConeForm`, once."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from kkt_auction.arrays import Floats
from kkt_auction.cones.form import Cone, ConeForm, PriceMap
from kkt_auction.errors import InputError, NotConvexError


class _Target(CLARABEL):  # type: ignore[misc]
    """Asks cvxpy for Clarabel's standard form, and lets integer variables through."""

    MIP_CAPABLE = True

    def name(self) -> str:
        return "KKT_AUCTION_CONE_FORM"


def named_constraints(written: object, source: str) -> dict[str, Any]:
    """Check what a user wrote: a dict of constraints, a list of them, or a single one."""
    if isinstance(written, cp.Constraint):
        written = [written]
    if isinstance(written, list | tuple):
        written = {f"constraint {place}": item for place, item in enumerate(written)}
    if not isinstance(written, Mapping) or not written:
        found = "nothing" if written is None or isinstance(written, Mapping) else repr(written)[:80]
        raise InputError(
            f"{source} gave {found}. Return a dict or a list of cvxpy constraints, "
            'such as {"supply": cp.sum(a) <= 1}.'
        )
    named = {}
    for key, item in written.items():
        if isinstance(item, list | tuple):
            entries = {f"{key}[{place}]": entry for place, entry in enumerate(item)}
        else:
            entries = {str(key): item}
        for name, constraint in entries.items():
            if name in named:
                raise InputError(f"Two constraints are named {name!r}. Rename one.")
            _check(name, constraint)
            named[name] = constraint
    return named


def _check(name: str, constraint: Any) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise InputError(
            f"Constraint {name!r} is a {type(constraint).__name__}, not a cvxpy constraint. "
            "Compare a cvxpy expression with <=, >= or ==."
        )
    if not constraint.is_dcp():
        raise NotConvexError(
            f"Constraint {name!r} is not convex by cvxpy's DCP rules. Write it as "
            "convex <= concave, or affine == affine."
        )
    if any(parameter.value is None for parameter in constraint.parameters()):
        raise InputError(f"Constraint {name!r} has a cvxpy Parameter with no value. Set one.")
    for leaf in (*constraint.constants(), *constraint.parameters()):
        if np.isnan(leaf.value.data if sp.issparse(leaf.value) else leaf.value).any():
            raise InputError(f"Constraint {name!r} contains NaN. Replace it with a number.")


def compile_constraints(leading: Sequence[Any], n: int, named: Mapping[str, Any]) -> ConeForm:
    """A form whose first columns are the `leading` variables in C order, `n` of them ≥ 0."""
    flat = cp.hstack([cp.vec(variable, order="C") for variable in leading])
    # The cost of each leading variable is its position, which tells where cvxpy put it.
    problem = cp.Problem(cp.Minimize(np.arange(1, flat.size + 1) @ flat), list(named.values()))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # cvxpy warns about its own code
            data, chain, inverse = problem.get_problem_data(
                _Target(), ignore_dpp=True, solver_opts={}
            )
    except (cp.SolverError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"cvxpy could not compile the constraints {', '.join(map(repr, named))}: {error}"
        ) from error
    height, width = data["A"].shape

    def duals(z: Floats) -> dict[str, Any]:
        answer = SimpleNamespace(
            status="Solved", x=np.zeros(width), z=z, obj_val=0, solve_time=0, iterations=0
        )
        found = chain.invert(answer, inverse).dual_vars
        return {name: _own_shape(item, found.get(item.id)) for name, item in named.items()}

    order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
    A = sp.csr_array(sp.csc_array(data["A"])[:, order])
    A.eliminate_zeros()
    variable = data["param_prob"].x
    booleans = np.isin(order, np.ravel(variable.boolean_idx))
    form = ConeForm(
        n=n,
        A=A,
        b=np.array(data["b"], dtype=float),
        equalities=data["dims"].zero,
        cones=_cones(data["dims"]),
        named=_price_maps(duals, height),
        integer=booleans | np.isin(order, np.ravel(variable.integer_idx)),
    ).without_infinite_rows()
    _check_finite(form)
    return _with_unit_bounds(_without_implied_bounds(form), np.flatnonzero(booleans))


def _cones(dims: Any) -> tuple[Cone, ...]:
    return (
        *(Cone("soc", size) for size in dims.soc),
        *(Cone("psd", side * (side + 1) // 2) for side in dims.psd),
        *(Cone("exp", 3) for _ in range(dims.exp)),
        *(Cone("power", 3, (float(alpha), 1 - float(alpha))) for alpha in dims.p3d),
        *(Cone("power", len(alphas) + 1, tuple(map(float, alphas))) for alphas in dims.pnd),
    )


def _own_shape(constraint: Any, dual: Any) -> Any:
    """cvxpy's duals come in varying layouts; give each the shape of its constraint."""
    if dual is None or not constraint.size:
        return np.zeros(constraint.shape)
    if isinstance(constraint, cp.SOC):  # ‖x‖ ≤ t is loosened by raising t
        dual = np.reshape(dual, (constraint.args[0].size, -1))[:, 0]
    elif isinstance(constraint, cp.constraints.FiniteSet):
        return np.zeros(constraint.shape)
    return np.reshape(dual, constraint.shape, order="F")


def _price_maps(duals: Callable[[Floats], dict[str, Any]], height: int) -> dict[str, PriceMap]:
    """Recover cvxpy's linear map from z to each dual.

    Every real number in a dual is a multiple of one entry of z, so two probes give the factor
    and the row.
    """
    factors, marked = duals(np.ones(height)), duals(np.arange(1.0, height + 1))
    maps = {}
    for name, factor in factors.items():
        matrix = sp.csr_array((factor.size, height))
        for part, unit in ((np.real, 1), (np.imag, 1j)):
            values = part(factor).ravel()
            entries = np.flatnonzero(values)
            if len(entries):
                rows = np.rint(part(marked[name]).ravel()[entries] / values[entries]).astype(int)
                places = (entries, rows - 1)
                matrix = matrix + sp.csr_array((unit * values[entries], places), matrix.shape)
        maps[name] = PriceMap(matrix, factor.shape)
    return maps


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
    for price in form.named.values():
        implied[price.matrix.indices] = False
    return form.take(rows[~implied], form.equalities)


def _with_unit_bounds(form: ConeForm, columns: Any) -> ConeForm:
    """Add 0 ≤ x ≤ 1 for boolean variables, which cvxpy leaves to the solver."""
    if not len(columns):
        return form
    select = sp.eye_array(form.width, format="csr")[columns]
    return form.with_rows(sp.vstack([select, -select]), np.repeat([1.0, 0.0], len(columns)))
