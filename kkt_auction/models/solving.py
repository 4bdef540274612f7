"""Hand a program to a cvxpy solver, and keep the answer that its certificate likes best."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from kkt_auction.bidders.ironing import survival
from kkt_auction.bidders.levels import Levels, bidder_levels, level_rows
from kkt_auction.bidders.profiles import digits, profile_probabilities, profile_values
from kkt_auction.checks.certificate import Certificate
from kkt_auction.mechanism.payments import payment_table
from kkt_auction.models.answer import Answer, Extra
from kkt_auction.models.certify import certify_answer
from kkt_auction.models.program import Program
from kkt_auction.models.stacking import Stack
from kkt_auction.solvers.highs import forget_inherited_threads
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats
from kkt_auction.support.audience import advice
from kkt_auction.support.errors import InfeasibleError, InputError, SolverError, suggestion, warn
from kkt_auction.support.quiet import quietly

# The certificate weighs each profile alike, which takes more than a solver's usual accuracy.
_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-10}
_CAUTIOUS = {"max_step_fraction": 0.9, "min_switch_step_length": 1e-3}
#: Settings to try in turn. GM1 is very degenerate, and no one setting always gets through.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        _TIGHT | {"equilibrate_enable": False},
        _TIGHT | _CAUTIOUS,
        _TIGHT | _CAUTIOUS | {"equilibrate_enable": False, "static_regularization_constant": 1e-10},
        _TIGHT | {"max_step_fraction": 0.7, "static_regularization_constant": 1e-7},
    ],
    "HIGHS": [{"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9}],
}


def chosen_solver(program: Program, extra: Extra | None, solver: str | None) -> str:
    linear = not program.domain.cones and not (extra and extra.form.cones)
    name = str(solver or ("HIGHS" if linear else "CLARABEL")).upper()
    if name not in _ATTEMPTS and name not in (installed := cp.installed_solvers()):
        raise InputError(f"cvxpy has no installed solver {name!r}. {suggestion(name, installed)}")
    return name


def solve_program(
    program: Program, ironed: bool, extra: Extra | None, name: str
) -> tuple[Answer, Certificate]:
    """Solve GM2 if `ironed`, and else GM1, with the solver of that name."""
    answers, failures = [], []
    for options in _ATTEMPTS.get(name, [{}]):
        try:
            answer = (
                _solve_gm2(program, name, options)
                if ironed
                else _solve_gm1(program, extra, name, options)
            )
        except SolverError as error:
            failures.append(error)
            continue
        certificate = certify_answer(answer)
        worst = max(residual.value for residual in certificate.residuals.values())
        answers.append((worst, answer, certificate))
        if worst <= certificate.tolerance / 100 or program.values.size > limits.RETRIED_ENTRIES:
            break
    if not answers:
        raise failures[0]
    return min(answers, key=lambda tried: tried[0])[1:]


def warn_if_failed(certificate: Certificate, solver: str, with_extras: bool) -> None:
    if certificate.ok:
        return
    name = max(certificate.failures, key=lambda name: certificate.residuals[name].value)
    worst = certificate.residuals[name]
    unless = ", though without the extra constraints" if with_extras else ""
    instead = advice(python="problem.solve()", command_line="the same command without --model")
    warn(
        f"{solver}'s solution fails its certificate: {name} is off by {worst.value:.1e} "
        f"({worst.where}). One large program loses rare profiles and small values; {instead} gets "
        f"each profile right{unless}."
    )


def _domain_stack(program: Program) -> tuple[Any, Any, Stack]:
    form, profiles = program.scaling.form, len(program.probability)
    a = cp.Variable(profiles * form.n, nonneg=True)
    own = cp.Variable(profiles * (form.width - form.n))
    return a, own, Stack(form, profiles, [a, own])


def _value(variable: Any, rows: int) -> Floats:
    """Zero for a variable that is empty, or that no constraint mentions."""
    value = np.zeros(variable.size) if variable.value is None else variable.value
    return np.reshape(value, (rows, -1))


def _objective(program: Program, own: Any, gains: Floats, parts: list[Any]) -> tuple[Any, float]:
    """Σ gains·parts less the cost of the domain's own variables, divided by the second result."""
    scale = float(np.abs(gains).mean() or np.abs(program.own_gradient).max(initial=0) or 1)
    objective = sum((gain / scale) @ part for gain, part in zip(gains, parts, strict=True))
    if program.own_gradient.any():
        objective += (program.own_gradient / scale) @ own
    return objective, scale


def _interim_payments(program: Program) -> Any:
    """Payments that depend on the bidder's own value alone.

    BIC sees only their interim means, and the freedom that is left would make the program singular.
    """
    sizes = [len(prior) for prior in program.rule.priors]
    starts = np.cumsum([0, *sizes])
    own = digits(np.arange(len(program.probability)), sizes) + starts[:-1]
    return sp.eye_array(starts[-1], format="csr")[own.ravel()] @ cp.Variable(starts[-1])


def _solve_gm1(
    program: Program, extra: Extra | None, solver: str, options: dict[str, Any]
) -> Answer:
    priors, profiles = program.rule.priors, len(program.probability)
    shape = (*map(len, priors), len(priors))
    a, own, domain = _domain_stack(program)
    p = (
        _interim_payments(program)
        if program.matrices.interim and not extra
        else cp.Variable(a.size)
    )
    forms = [program.incentives] + ([] if extra is None else [extra.form])
    scalings = [program.coupling_scaling(form) for form in forms]
    extra_own = cp.Variable(forms[-1].width - 2 * a.size)
    stacks = [Stack(scalings[0].form, 1, [a, p])]
    stacks += [Stack(scaling.form, 1, [a, p, extra_own]) for scaling in scalings[1:]]
    units = scalings[0].units.reshape(2, -1)
    cost = program.gradient.reshape(2, -1) * units
    objective, scale = _objective(program, own, cost, [a, p])
    _maximise(objective, [domain, *stacks], extra, solver, options)

    u = np.hstack([_value(part, 1) for part in (a, p, extra_own)])
    (u, duals), *added = (
        scaling.restore(u[:, : scaling.form.width], stack.duals() * scale)
        for scaling, stack in zip(scalings, stacks, strict=True)
    )
    allocation, payments = u.reshape(2, *shape)
    if extra is None:  # α = 0 leaves payments free, and BIC fixes only their interim means
        payments = payment_table(priors, allocation)
    else:
        extra = replace(extra, own=added[0][0][0, u.size :], z=added[0][1][0])
    down, up, tau = program.multipliers(duals[0])
    x = np.hstack([_value(a, profiles), _value(own, profiles)])
    x, z = program.scaling.restore(x, domain.duals() * scale)
    own = x[:, len(priors) :]
    return Answer(allocation, payments, down, up, tau, program, own, z, extra)


def _solve_gm2(program: Program, solver: str, options: dict[str, Any]) -> Answer:
    priors, profiles = program.rule.priors, len(program.probability)
    bidders = bidder_levels(priors, program.rule.alpha, program.rule.cost.per_unit, False)
    a, own, domain = _domain_stack(program)
    weights = profile_values([bidder.net for bidder in bidders])
    cost = weights * program.probability[:, None] * program.scaling.unit
    objective, scale = _objective(program, own, cost.reshape(1, -1), [a])
    _maximise(objective, [domain], None, solver, options)

    # A solver breaks ties as it likes, which is not truthful. The mean over the profiles that
    # share their weights is as good, and is a function of the weights alone.
    cell = level_rows(bidders).ravel()
    x = np.hstack([_value(a, profiles), _value(own, profiles)])
    x, z = program.scaling.restore(x, domain.duals() * scale)
    totals = np.zeros((cell.max() + 1, x.shape[1]))
    np.add.at(totals, cell, x)
    shares, own = np.hsplit((totals / np.bincount(cell)[:, None])[cell], [len(priors)])
    allocation = shares.reshape(*map(len, priors), -1)
    payments = payment_table(priors, allocation)
    down, up, tau = _canonical_multipliers(bidders, program.rule.alpha)
    return Answer(allocation, payments, down, up, tau, program, own, z, None)


def _canonical_multipliers(bidders: tuple[Levels, ...], alpha: float) -> list[tuple[Floats, ...]]:
    """The λ↓, λ↑ and τ under which GM2's optimum satisfies GM1's conditions for DSIC."""
    priors = [bidder.prior for bidder in bidders]

    def table(i: int, own: Floats) -> Floats:
        others = profile_probabilities(priors[:i] + priors[i + 1 :])
        return np.moveaxis(np.multiply.outer(own, others), 0, i)

    down = [alpha * np.append(1, survival(prior.probabilities)[:-1]) for prior in priors]
    families = (down, [0 * b.tau for b in bidders], [b.tau for b in bidders])
    return [tuple(table(i, own) for i, own in enumerate(family)) for family in families]


def _maximise(
    objective: Any, stacks: list[Stack], extra: Extra | None, solver: str, options: dict[str, Any]
) -> None:
    """Leaves values and duals in the variables and constraints, unchecked."""
    constraints = [constraint for stack in stacks for constraint in stack.constraints]
    problem = cp.Problem(cp.Maximize(objective), constraints)
    way_out = advice(
        python="Name another solver, or use problem.solve().",
        command_line="Name another with --solver, or drop --model.",
    )
    if solver == "HIGHS":
        forget_inherited_threads()
    try:
        with quietly():  # cvxpy warns about accuracy, which the certificate judges better
            problem.solve(solver=solver, **options)
    except cp.SolverError as error:
        raise SolverError(f"{error} {way_out}") from error
    if extra is not None and problem.status in ("infeasible", "infeasible_or_unbounded"):
        raise InfeasibleError(
            f"No truthful auction satisfies the extra constraints "
            f"{', '.join(map(repr, extra.form.named))}. Loosen or remove one."
        )
    if problem.status not in cp.settings.SOLUTION_PRESENT or any(
        dual.value is None for constraint in constraints for dual in constraint.dual_variables
    ):
        raise SolverError(
            f"{solver} ended with status {problem.status!r} and no usable solution. {way_out}"
        )
