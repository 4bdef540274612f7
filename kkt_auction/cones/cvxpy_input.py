"""Check the cvxpy constraints that a user wrote, and walk through their expression trees."""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops import lin_utils
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.sparse.linalg import ArpackNoConvergence

from kkt_auction.cones.form import unused_name
from kkt_auction.support.arrays import Ints
from kkt_auction.support.errors import InfeasibleError, InputError, NotConvexError
from kkt_auction.support.quiet import quietly


def constraints_and_costs(written: object, source: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Validate a user's constraints and costs, and return them as two dicts by name.

    `written` is a dict, a list or a single item. A cost is given as `cp.Minimize`, or negated as
    `cp.Maximize`, and is returned as a convex expression.
    """
    if isinstance(written, cp.Constraint | cp.Minimize | cp.Maximize):
        written = [written]
    if isinstance(written, list | tuple):
        written = {f"constraint {place}": item for place, item in enumerate(written)}
    if not isinstance(written, Mapping) or not written:
        found = "nothing" if written is None or isinstance(written, Mapping) else repr(written)[:80]
        raise InputError(
            f"{source} gave {found}. Return a dict or a list of cvxpy constraints, "
            'such as {"supply": cp.sum(a) <= 1}.'
        )
    named: dict[str, Any] = {}
    costs: dict[str, Any] = {}
    for key, item in written.items():
        if isinstance(item, list | tuple):
            entries = {f"{key}[{place}]": entry for place, entry in enumerate(item)}
        else:
            entries = {str(key): item}
        for name, constraint in entries.items():
            if name in named or name in costs:
                raise InputError(f"Two constraints are named {name!r}. Rename one.")
            if isinstance(constraint, cp.Minimize | cp.Maximize):
                costs[name] = _checked_cost(name, constraint)
            else:
                named[name] = _checked_constraint(name, constraint)
    for name, cost in costs.items():
        # An indicator adds nothing to a cost but its constraints, which belong to the domain.
        indicators = [
            node for node in nodes_of([cost]) if isinstance(node, cp.transforms.indicator)
        ]
        costs[name] = rebuilt(cost, {id(node): cp.Constant(0) for node in indicators})
        for place, constraint in enumerate(item for node in indicators for item in node.args):
            entry = unused_name(f"{name}[{place}]", named, ())
            named[entry] = _checked_constraint(entry, constraint)
    return named, costs


def _checked_cost(name: str, objective: Any) -> Any:
    """Return the expression that an objective minimises, which must be real, finite and convex."""
    cost = cp.sum(objective.args[0]) * (1 if isinstance(objective, cp.Minimize) else -1)
    check_numbers(f"The cost {name!r}", cost, finite=True)
    if not cost.is_real():
        raise InputError(f"The cost {name!r} is complex. Take its real part.")
    if not _is_convex(cost <= 0):
        raise NotConvexError(
            f"The cost {name!r} is not convex by cvxpy's DCP rules. Each further unit must cost "
            "at least as much as the one before. Negate a benefit; and a set-up cost needs a "
            "boolean variable."
        )
    return cost


def checked_objective(objective: Any) -> Any:
    """Check a user's cvxpy objective or expression, and return the concave scalar to maximise."""
    if isinstance(objective, cp.Minimize | cp.Maximize):
        objective = objective.args[0] * (-1 if isinstance(objective, cp.Minimize) else 1)
    if not isinstance(objective, cp.Expression) or objective.size != 1 or not objective.is_real():
        shape = f" of shape {objective.shape}" if hasattr(objective, "shape") else ""
        raise InputError(
            f"The objective is a {type(objective).__name__}{shape}. Give one real cvxpy "
            "expression, such as the model's welfare less its revenue."
        )
    check_numbers("The objective", objective, finite=True)
    if objective.is_constant():
        raise InputError("The objective is a constant. Write it on the model's variables.")
    if not _is_convex(objective >= 0):
        raise NotConvexError(
            "The objective is maximised, but is not concave by cvxpy's DCP rules. Rewrite it."
        )
    return cp.sum(objective)


def check_numbers(what: str, written: Any, finite: bool = False) -> None:
    """Raise `InputError` if a cvxpy expression holds NaN, or a Parameter with no value.

    With `finite`, infinity is refused too. `what` names the expression in the message.
    """
    for leaf in (*written.constants(), *parameters_of([written])):
        if (value := value_of(leaf)) is None:
            raise InputError(f"{what} has a cvxpy Parameter with no value. Set one.")
        numbers = sp.coo_array(value).data if sp.issparse(value) else value
        if np.isnan(numbers).any():
            raise InputError(f"{what} contains NaN. Replace it with a number.")
        if finite and np.isinf(numbers).any():
            raise InputError(f"{what} contains infinity. Forbid that case by a constraint.")


def _is_convex(constraint: Any) -> bool:
    try:
        with quietly():
            return bool(constraint.is_dcp())
    except ArpackNoConvergence:  # cvxpy could not tell whether a matrix is semidefinite
        return False


def _checked_constraint(name: str, constraint: Any) -> Any:
    """Check that a constraint is convex by the DCP rules and has valid numbers, and return it.

    A plain True becomes a constraint that always holds, and a plain False raises `InfeasibleError`.
    """
    if isinstance(constraint, bool) or getattr(constraint, "dtype", None) == np.bool_:
        if not np.all(constraint):
            raise InfeasibleError(
                f"Constraint {name!r} is False: it compares plain numbers, as a sum over an empty "
                "group does, and no allocation can meet it. Loosen or remove it."
            )
        return cp.Constant(np.zeros(np.shape(constraint))) <= np.inf
    if not isinstance(constraint, cp.Constraint):
        raise InputError(
            f"Constraint {name!r} is a {type(constraint).__name__}, not a cvxpy constraint. "
            "Compare a cvxpy expression with <=, >= or ==, or make it a cost with cp.Minimize."
        )
    check_numbers(f"Constraint {name!r}", constraint)
    if not _is_convex(constraint):
        rounded = (
            " If the matrix in quad_form is positive semidefinite but for rounding, as a singular "
            "covariance is, wrap it in cp.psd_wrap."
        )
        quadratic = any(isinstance(node, cp.QuadForm) for node in nodes_of([constraint]))
        raise NotConvexError(
            f"Constraint {name!r} is not convex by cvxpy's DCP rules. Write it as "
            f"convex <= concave, or affine == affine.{rounded if quadratic else ''}"
        )
    return constraint


def reserve_ids(objects: Iterable[Any]) -> None:
    """Advance cvxpy's id counter past the ids of these objects, so that it does not reuse them.

    cvxpy numbers its objects per process, so unpickled ones could collide with new ones.
    """
    highest = max(getattr(item, "id", 0) for item in objects)
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, highest + 1)


def untangled(leading: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    """Return the constraints with copies wherever two variables or constraints share a cvxpy id.

    The `leading` variables keep their ids. Lists of integer or boolean entries are also rewritten,
    in place, to the one form that cvxpy reads consistently.
    """
    nodes = list(nodes_of([*leading, *named.values()]))
    reserve_ids(node for node in nodes if isinstance(node, cp.Variable | cp.Constraint))
    for node in nodes:
        if isinstance(node, cp.Variable) and not node.is_dcp(dpp=True):
            raise InputError(
                f"The bounds of variable {node.name()!r} are not affine in their Parameters, so "
                "cvxpy cannot compile them. Write them as constraints."
            )
        for kind in ("integer", "boolean"):
            if isinstance(node, cp.Variable) and not isinstance(node.attributes[kind], bool):
                # cvxpy reads this one spelling in the same way everywhere.
                node.attributes[kind] = _whole_entries(node, kind) or False
                setattr(node, f"{kind}_idx", node.attributes[kind] or [])
    owners = {variable.id: variable for variable in leading}
    substitutes = {
        id(node): copy.deepcopy(node)
        for node in nodes
        if isinstance(node, cp.Variable) and owners.setdefault(node.id, node) is not node
    }
    result, taken = {}, set(owners)
    for name, constraint in named.items():
        constraint = rebuilt(constraint, substitutes) if substitutes else constraint
        if constraint.id in taken:
            constraint = constraint.copy()
            constraint.id = lin_utils.get_id()
        taken.add(constraint.id)
        result[name] = constraint
    return result


def variables_of(constraints: Iterable[Any]) -> list[Any]:
    """List the distinct cvxpy variables that occur in these constraints."""
    return list({v.id: v for constraint in constraints for v in constraint.variables()}.values())


def parameters_of(roots: Sequence[Any]) -> list[Any]:
    """List the distinct cvxpy Parameters in these expression trees.

    This includes those in the `settings_of` a node, which cvxpy does not list.
    """
    found = {parameter.id: parameter for root in roots for parameter in root.parameters()}
    if settings := [setting for node in nodes_of(roots) for setting in settings_of(node)]:
        found |= {parameter.id: parameter for parameter in parameters_of(settings)}
    return list(found.values())


def settings_of(node: Any) -> list[Any]:
    """List the expressions in a node that cvxpy does not treat as ordinary arguments.

    An example is the exponent of a power cone.
    """
    if isinstance(node, cp.PowCone3D | cp.PowConeND):
        return [node.alpha]
    if isinstance(node, cp.Power):
        return [node.p]
    if isinstance(node, cp.huber):
        return [node.M]
    if isinstance(node, SuppFuncAtom | cp.quantum_rel_entr):
        return list(node.args)
    if isinstance(node, PartialProblem):
        return list(node.args[0].constraints)
    return [node.f] if isinstance(node, cp.perspective) else []


def value_of(leaf: Any) -> Any:
    """Return the value of a cvxpy constant or Parameter.

    For a CallbackParam this runs the user's code, and a failure there becomes an `InputError`.
    """
    try:
        with quietly():
            return leaf.value
    except Exception as error:
        raise InputError(
            f"The callback of Parameter {leaf.name()!r} failed: {type(error).__name__}: {error}"
        ) from error


def nodes_of(roots: Sequence[Any]) -> Iterator[Any]:
    """Yield each distinct node of these cvxpy expression trees once, depth first."""
    stack, seen = list(roots[::-1]), set()
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            stack += getattr(node, "args", [])[::-1]


def rebuilt(node: Any, substitutes: Mapping[int, Any]) -> Any:
    """Return an expression tree with some nodes replaced, leaving the original unchanged.

    `substitutes` maps the Python `id` of a node to its replacement.
    """
    if id(node) in substitutes:
        return substitutes[id(node)]
    return with_arguments(node, [rebuilt(item, substitutes) for item in getattr(node, "args", [])])


def with_arguments(node: Any, arguments: list[Any]) -> Any:
    """Return a copy of a cvxpy node with new arguments, or the node itself if they are the same."""
    if all(map(operator.is_, getattr(node, "args", []), arguments)):
        return node
    if isinstance(node, SuppFuncAtom):  # cvxpy cannot copy this one
        return SuppFuncAtom(*arguments, node._parent)  # noqa: SLF001
    return node.copy(arguments)


def _whole_entries(variable: Any, kind: str) -> tuple[Ints, ...]:
    """Return the indices of a cvxpy variable's integer or boolean entries, as one array per axis.

    cvxpy documents a list with one index for each entry, but compiles it as one sequence for each
    axis. Indices that are invalid, or can be read in two ways, raise `InputError`. `kind` is
    "integer" or "boolean". The tuple is empty if no entry is listed.
    """
    given, shape = variable.attributes[kind], variable.shape or (1,)
    what = f"{kind}={given!r:.80} on variable {variable.name()!r} of shape {variable.shape}"
    fix = f"Give a tuple with one list for each axis, as in {kind}=np.nonzero(mask)."
    try:
        table = np.array([] if given is None else list(given))
    except (TypeError, ValueError):
        raise InputError(f"{what} is not a list of indices. {fix}") from None
    if not table.size:
        return ()
    if table.ndim == 1:
        table = table[:, None]
    is_numpy_index = isinstance(given, tuple) and not any(isinstance(k, tuple) for k in given)
    readings = [
        sorted(set(map(tuple, entries.tolist())))
        for entries in (table, table.T)
        if entries.dtype.kind in "iu"
        and entries.shape[1:] == (len(shape),)
        and ((entries >= 0) & (entries < shape)).all()
    ]
    if not readings:
        raise InputError(f"{what} does not name entries of that variable. {fix}")
    if readings[0] != readings[-1] and not is_numpy_index:
        documented, compiled = (tuple(np.transpose(entries).tolist()) for entries in readings)
        raise InputError(
            f"{what} can be read in two ways. cvxpy's manual means the entries {readings[0]}, "
            f"but its solvers take {readings[1]}. Write {kind}={documented} for the first, or "
            f"{kind}={compiled} for the second."
        )
    return tuple(np.transpose(readings[-1]))
