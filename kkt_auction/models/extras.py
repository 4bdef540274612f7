"""The user's extra constraints: compiled for the solver, and evaluated by cvxpy at its answer.

Whatever went wrong in compiling them, the evaluation sees the constraints as the user wrote them.
"""

from __future__ import annotations

import threading
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.caps import least_rates
from kkt_auction.checks.certificate import Residual
from kkt_auction.cones.compiler import Compilation
from kkt_auction.cones.cvxpy_input import (
    checked_objective,
    constraints_and_costs,
    untangled,
    variables_of,
)
from kkt_auction.cones.form import ConeForm, entry_name, unused_name
from kkt_auction.cones.residuals import Checker
from kkt_auction.models.answer import Answer, Extra
from kkt_auction.models.program import FullProgram, require_solvable
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import InputError
from kkt_auction.support.quiet import quietly

#: The constraints whose violation cvxpy computes directly. For the others it would solve a
#: projection problem, so only their compiled rows are checked.
_DIRECT = tuple(
    getattr(cp.constraints, name)
    for name in ("Inequality", "Equality", "NonNeg", "Zero", "SOC", "PSD")
)
#: A relative step that takes a solver's −1e-10 back to where roots and logarithms are defined.
_NUDGE = 1e-7
_VALUES_IN_USE = threading.Lock()
NO_SUBSIDIES = "no subsidies"


@dataclass(frozen=True, eq=False)
class CvxpyExtras:
    """The user's extra constraints and objective, as cvxpy objects that are not yet compiled.

    `named` has the constraints, `leading` the model's variables, and `own` any others, by id.

    If the user gave an objective, `objective_name` names the constraint  −objective ≤ 0, which is
    there only to be compiled along with the rest.
    """

    named: Mapping[str, Any]
    leading: Sequence[Any]
    own: Mapping[str, Any]
    objective_name: str | None = None

    @property
    def constraint_names(self) -> list[str]:
        return [name for name in self.named if name != self.objective_name]

    def constrains_payments(self, apart_from: Container[str] = ()) -> bool:
        """Does a constraint, other than those named and the objective, mention the payments?"""
        rows = (self.named[name] for name in self.constraint_names if name not in apart_from)
        return any(variable is self.leading[1] for variable in variables_of(rows))


def named_extras(extra: Any) -> dict[str, Any]:
    """The user's extra constraints as a dict by name, which is empty if there are none."""
    if extra is None or (isinstance(extra, dict | list | tuple) and not extra):
        return {}
    named, costs = constraints_and_costs(extra, "extra")
    for name in costs:
        raise InputError(f"{name!r} is a cost, and extra takes constraints. Put it in the domain.")
    return named


def checked_extras(extra: Any, leading: Sequence[Any], objective: Any = None) -> CvxpyExtras | None:
    """Name and check the user's constraints and objective, on the model's `leading` variables.

    The result is None if there is neither a constraint nor an objective.
    """
    named, objective_name = named_extras(extra), None
    if objective is not None:
        objective_name = unused_name("objective", named, ())
        named[objective_name] = -checked_objective(objective) <= 0
    if not named:
        return None
    named = untangled(leading, named)
    own = {str(v.id): v for v in variables_of(named.values()) if not any(v is u for u in leading)}
    for name, constraint in named.items():
        for variable in constraint.variables():
            if variable.name() in ("allocation", "payments") and str(variable.id) in own:
                raise InputError(
                    f"Constraint {name!r} is written on another model's variables. Keep the "
                    "model in a name, and use its allocation and payments."
                )
    return CvxpyExtras(named, leading, own, objective_name)


def compile_extras(exprs: CvxpyExtras) -> tuple[ConeForm, Floats | None, float]:
    """Compile the extras to a cone form, whose first columns are the model's variables.

    Returns the form, the objective's coefficients (None if there is no objective), and its
    constant.
    """
    form = Compilation(exprs.leading, exprs.leading[0].size, exprs.named, exprs.own).form()
    if form.integer.any():
        raise InputError("Extra constraints must be convex; drop their integer variables.")
    if exprs.objective_name is None:
        return replace(form, n=0), None, 0.0
    form, losses, constant = form.without_constraint(exprs.objective_name)
    return replace(form, n=0), -losses, -constant


def with_evaluation(answer: Answer, exprs: CvxpyExtras) -> Answer:
    """Add to an answer cvxpy's own evaluation of the extra constraints and objective at it."""
    extra, program = answer.extra, answer.program
    assert extra is not None
    allocation = answer.allocation.reshape(program.values.shape)
    given = program.with_money(Checker(program.domain, 1.0).allocation_scales(allocation)).ravel()
    point = answer.point
    point[: allocation.size] = np.maximum(allocation, 0).ravel()
    worst, value = evaluated(exprs, extra.form, point, np.append(given, program.cost_unit))
    return replace(answer, extra=replace(extra, evaluated=worst, value=value))


def evaluated(
    exprs: CvxpyExtras, form: ConeForm, point: Floats, given: Floats
) -> tuple[Residual, float | None]:
    """The worst violation at a point of the compiled form, and the value of any objective.

    Each violation is relative to the constraint's sides, and to how far they can move; `given`
    holds the sizes of the model's variables. All variables are left at the point's values.
    """
    named, leading, own = exprs.named, exprs.leading, exprs.own
    ends = np.cumsum([variable.size for variable in leading])
    move = Checker(form, sizes=given).scales.sizes * np.random.default_rng(0).random(len(point))
    checked = {
        name: item for name, item in named.items() if isinstance(item, _DIRECT) and item.size
    }

    def evaluate(u: Floats) -> dict[str, tuple[Floats, list[Floats]]]:
        for variable, table in zip(leading, np.split(u, ends), strict=False):
            variable.save_value(table.reshape(variable.shape))
        for name, value in form.values(u).items():
            own[name].save_value(np.array(value))
        return {name: _sides(constraint) for name, constraint in checked.items()}

    with _VALUES_IN_USE, quietly(), np.errstate(all="ignore"):
        far, near, here = (evaluate(point + share * move) for share in (1, _NUDGE, 0))
        worst, objective = Residual(0.0, ""), None
        for name in checked:
            if name == exprs.objective_name:
                value, nearby = (-float(found[name][1][0]) for found in (here, near))
                objective = value if np.isfinite(value) else nearby
                continue
            violation = np.fmin(here[name][0], near[name][0])
            size: Any = np.finfo(float).tiny
            for side, moved in zip(near[name][1], far[name][1], strict=True):
                terms = np.fmax(np.abs(side), np.nan_to_num(np.abs(moved - side), posinf=0))
                by_entry = isinstance(checked[name], _DIRECT[:4])
                size = size + (terms if by_entry else terms.max())
            relative = np.where(violation > 0, violation / size, violation)
            relative = np.nan_to_num(relative, nan=np.inf)
            if relative.max() > worst.value:
                entry = entry_name(name, int(relative.argmax()), relative.shape)
                worst = Residual(float(relative.max()), f"extra constraint {entry!r}")
    return worst, objective


def _sides(constraint: Any) -> tuple[Floats, list[Floats]]:
    """A cvxpy constraint's violation, and the values of its arguments, as dense arrays."""
    values = [constraint.residual, *(argument.value for argument in constraint.args)]
    violation, *sides = (np.asarray(v.toarray() if sp.issparse(v) else v) for v in values)
    return violation, sides


@dataclass(frozen=True, eq=False)
class GM1Extras:
    """What `Model.solve` adds to GM1, in cvxpy and compiled. Both are None if it adds nothing."""

    exprs: CvxpyExtras | None
    extra: Extra | None


def gm1_extras(
    program: FullProgram,
    leading: Sequence[Any],
    given: Any,
    caps: Mapping[str, Floats],
    subsidies: bool,
    objective: Any,
) -> GM1Extras:
    """Compile constraints, caps and objective. `leading` holds the variables a, p and the cost."""
    allocation, payments, _ = leading
    named = named_extras(given)
    if named or objective is not None or not subsidies or np.isfinite([*caps.values()]).any():
        require_solvable(program, gm2=False, plain=False)  # before cvxpy compiles them
    capped, ours = {"budgets": payments, "quotas": program.probability @ allocation}, {}
    for name, cap in caps.items():
        if len(who := np.flatnonzero(np.isfinite(cap))):
            side = capped[name][:, who] if name == "budgets" else capped[name][who]
            ours[name] = side <= np.broadcast_to(cap[who], side.shape)
    if not subsidies:
        rates = np.broadcast_to(least_rates(program.rule.priors), payments.shape)
        ours[NO_SUBSIDIES] = payments >= cp.multiply(rates, allocation)
    for name in ours.keys() & named.keys():
        raise InputError(f"The name {name!r} is taken by an argument. Rename that constraint.")
    exprs = checked_extras(named | ours, leading, objective)
    if exprs is None:
        return GM1Extras(None, None)
    form, gains, constant = compile_extras(exprs)
    writes = gains is not None or exprs.constrains_payments(apart_from=ours)
    budgets = caps.get("budgets", np.full(program.domain.n, np.inf))
    return GM1Extras(exprs, Extra(form, budgets, subsidies, writes, gains, constant))
