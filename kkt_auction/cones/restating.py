"""Restate the constraints that cvxpy would compile wrongly, or in a form that is hard to solve."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem

from kkt_auction.cones.cvxpy_input import parameters_of, rebuilt, with_arguments
from kkt_auction.support.arrays import Floats
from kkt_auction.support.errors import NotConvexError
from kkt_auction.support.tolerances import SUM_ERROR

_DENSE_SIDE = 2_000  # a larger sparse matrix is left to cvxpy, unless it is diagonal
# How negative rounding can make an eigenvalue, relative to the largest: usually, and at most.
_ROUNDED, _INDEFINITE = 1e-7, 1e-4


def restated(name: str, constraint: Any) -> list[Any]:
    """Rewrite one constraint as an equivalent list of constraints that cvxpy compiles well.

    The dual of the first is the price of the original. The others define auxiliary variables or
    restrict them.
    """
    further: list[Any] = []
    constraint = _rewritten(name, constraint, further, {})
    arguments = constraint.args
    if isinstance(constraint, cp.SOC) and arguments[1].is_complex():
        bound = cp.Variable(arguments[0].shape)
        return [bound == arguments[0], cp.SOC(bound, arguments[1], constraint.axis), *further]
    if isinstance(constraint, cp.constraints.RelEntrConeQuad):
        stacked = cp.vstack([cp.vec(argument, order="F") for argument in arguments])
        point = cp.Variable(stacked.shape)
        cone = type(constraint)(point[0], point[1], point[2], constraint.m, constraint.k)
        return [point == stacked, cone, *further]
    return [constraint, *further]


def _rewritten(name: str, node: Any, further: list[Any], done: dict[int, Any]) -> Any:
    """Rewrite an expression tree from the leaves up, replacing the atoms that cvxpy compiles badly.

    Constraints that the replacements need are appended to `further`. `done` caches the results by
    node, so that shared subtrees stay shared.
    """
    if id(node) in done:
        return done[id(node)]
    if isinstance(node, PartialProblem):  # by the DCP rules, its variables can be the domain's
        (problem,) = node.args
        further += [item for inner in problem.constraints for item in restated(name, inner)]
        done[id(node)] = _rewritten(name, problem.objective.expr, further, done)
        return done[id(node)]
    if not (before := getattr(node, "args", [])):
        return node
    after = [_rewritten(name, argument, further, done) for argument in before]
    found = with_arguments(node, after)
    if isinstance(node, cp.transforms.indicator):  # cvxpy cannot evaluate Parameters inside one
        further += after
        found = cp.Constant(0)
    elif isinstance(node, cp.PowCone3D | cp.PowConeND):
        found = found.copy()  # which checks the present value of the exponent
    elif isinstance(node, SuppFuncAtom):  # it hides its Parameters from cvxpy's own evaluation
        values = {id(p): cp.Constant(p.value) for p in parameters_of(after)}
        found = rebuilt(found, values)
    elif isinstance(node, cp.Power) and not node.is_constant():
        found = _on_one_cone(found, further)
    elif isinstance(node, cp.Power) and isinstance(node.p, cp.Parameter):
        found = cp.Constant(node.value)  # cvxpy compiles no such exponent, even of a constant
    elif isinstance(node, cp.QuadForm) and not node.is_constant():
        found = _as_squares(name, found, further)
    done[id(node)] = found
    return found


def _on_one_cone(power: Any, further: list[Any]) -> Any:
    """Rewrite a power xᵖ so that cvxpy compiles it to a single power cone.

    cvxpy's default is a tower of second-order cones, which is degenerate at 0. The two differ in
    whether they allow x < 0 when p > 1. The tower allows it if the denominator of 1/p is a power of
    two, and the single cone if p is even. The result keeps the meaning of what the user wrote.
    """
    x, p = power.args[0], float(power.p.value)
    if not isinstance(power, cp.PowerApprox) or power.p_used in (-1, 0, 0.5, 1, 2):
        return power
    if p > 1 and x.is_affine():
        allows_negative = Fraction(power.p_used).numerator.bit_count() == 1
        if allows_negative and p % 2 and not x.is_nonneg():
            x = cp.abs(x)
        elif not allows_negative and p % 2 == 0:
            further.append(x >= 0)
    elif p > 1 and x.is_concave():  # then x ≤ 0, and p is 4, 8, …
        x = -x
    return cp.power(x, p, approx=False)


def _as_squares(name: str, form: Any, further: list[Any]) -> Any:
    """Rewrite a quadratic form xᵀP x as ±‖F x‖², with our own factor F.

    cvxpy's factor drops eigenvalues that are small in the user's units, and refuses those that
    rounding has made negative. A complex form, or a large sparse one that is not diagonal, is
    returned unchanged.
    """
    x, P = form.args[0], form.args[1].value
    if x.is_complex() or P is None or np.iscomplexobj(P):
        return form
    sign = 1 if form.is_atom_convex() else -1
    if sp.issparse(P) and P.count_nonzero() == np.count_nonzero(P.diagonal()):
        factor = sp.diags_array(np.sqrt(np.maximum(sign * P.diagonal(), 0)))
    elif sp.issparse(P) and P.shape[0] > _DENSE_SIDE:
        return form
    else:
        factor = _root(name, sign * np.atleast_2d(P.toarray() if sp.issparse(P) else P))
    if not x.is_affine():
        # The form is monotone in such an x, but F x is not, since F has entries of both signs.
        bound = cp.Variable(x.shape)
        further.append(x <= bound if x.is_convex() else bound <= x)
        x = bound
    return cp.reshape(sign * cp.sum_squares(factor @ cp.vec(x, order="F")), form.shape, order="F")


def _root(name: str, P: Floats) -> Floats:
    """Factorise a positive semidefinite P as FᵀF, by Cholesky or by an eigendecomposition.

    P is first scaled to a unit diagonal, so that the error is small in each variable's own unit. If
    that is indefinite, P itself is tried with a looser tolerance, and then `NotConvexError` is
    raised.
    """
    P = (P + P.T) / 2
    spreads = np.sqrt(np.maximum(np.diag(P), 0))
    for units, lowest in (
        (np.where(spreads > 0, spreads, 1), _ROUNDED),
        (np.ones(len(P)), _INDEFINITE),
    ):
        correlation = P / np.outer(units, units)
        values, vectors = np.linalg.eigh(correlation)
        if values[0] > _ROUNDED * values[-1]:  # a triangular factor has half the entries
            return np.asarray(np.linalg.cholesky(correlation).T * units)
        if values[0] >= -lowest * values[-1]:
            kept = values >= SUM_ERROR * values[-1]
            return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T * units)
    raise NotConvexError(
        f"Constraint {name!r} is not convex: the matrix in quad_form has eigenvalues from "
        f"{values[0]:.3g} to {values[-1]:.3g}, which rounding does not explain. Correct the matrix."
    )
