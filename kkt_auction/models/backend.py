"""Choose a cvxpy solver, check its options, and call it on a cone form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import cvxpy as cp
import numpy as np

from kkt_auction.cones.form import ConeForm, linear_form
from kkt_auction.cones.kinds.means import SecondOrder
from kkt_auction.models.answer import Extra
from kkt_auction.models.program import FullProgram
from kkt_auction.solvers.libraries.clarabel import ConeProgram
from kkt_auction.solvers.libraries.highs import OPTIONS, empty_model, prepare_threads
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.errors import InputError, SolverError, advice, expect, suggestion
from kkt_auction.support.quiet import quietly

FAILED = "solver_error"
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
#: Without this, Clarabel stalls just short of the certificate on large linear models under BIC.
_DAMPED = _TIGHT | {"equilibrate_enable": False, "static_regularization_constant": 1e-6}
_LIMITS = ("iter", "time", "limit")  # an option that can stop a solve has one of these in its name
ARGUMENTS = ("extra", "solver", "budgets", "quotas", "subsidies", "objective")
_ALIKE = 0.7  # an option this similar to the name of an argument is taken for a typo


def chosen_solver(
    program: FullProgram, extra: Extra | None, solver: str | None, options: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Choose the solver for a program, and return its name with the checked options.

    It is the one that the user named. Otherwise it is Clarabel for a program with cones, and for a
    linear one the faster of HiGHS and Clarabel among those that know all the options.
    """
    if solver:
        names = [str(solver).upper()]
        if names[0] not in _ATTEMPTS and names[0] not in (installed := cp.installed_solvers()):
            hint = suggestion(names[0], installed)
            raise InputError(f"cvxpy has no installed solver {names[0]!r}. {hint}")
    elif not _is_linear(program, extra):
        names = ["CLARABEL"]
    else:
        names = ["CLARABEL", "HIGHS"] if _suits_interior(program, extra) else ["HIGHS", "CLARABEL"]
    return solver_with_options(names, options)


def _is_linear(program: FullProgram, extra: Extra | None) -> bool:
    return not program.domain.cones and not (extra is not None and extra.form.cones)


def _suits_interior(program: FullProgram, extra: Extra | None) -> bool:
    """Is an interior-point method likely to beat the simplex method on this linear program?

    That is so for large programs under BIC whose payments are constrained, since their rows are
    dense.
    """
    binding = extra is not None and extra.on_payments
    large = program.values.size > limits.SIMPLEX_MODEL_ENTRIES
    if program.matrices.joint is not None:  # each entry is then in a row for every misreport
        binding |= program.incentives.ex_post
        misreports = len(program.values) * sum(map(len, program.rule.priors))
        large |= misreports > limits.SIMPLEX_MISREPORT_ENTRIES
    return program.matrices.interim and binding and large


def attempts(program: FullProgram, extra: Extra | None, solver: str) -> list[dict[str, Any]]:
    """The settings of the solver to try, in order, until an answer passes its certificate."""
    damped = solver == "CLARABEL" and program.matrices.interim and _is_linear(program, extra)
    return [_DAMPED] * damped + _ATTEMPTS.get(solver, [{}])


def was_cut_short(status: str, options: Mapping[str, Any]) -> bool:
    """Did a limit that the user set stop the solver? A repair must not get round that."""
    return status == "user_limit" and any(word in name for name in options for word in _LIMITS)


def maximise(objective: Any, constraints: list[Any], solver: str, options: dict[str, Any]) -> str:
    """Maximise a cvxpy expression under constraints, and return cvxpy's status.

    If there is a solution, cvxpy leaves it in the variables and constraints. A crash of the solver
    gives the status `FAILED`.
    """
    problem, settings = cp.Problem(cp.Maximize(objective), constraints), dict(options)
    verbose = settings.pop("verbose", False)
    if solver == "HIGHS":
        prepare_threads(settings)
    with quietly():  # cvxpy warns about accuracy, which the certificate judges better
        try:
            data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
        except cp.SolverError as error:
            raise SolverError(f"{error} {way_out()}") from error
        try:
            found = chain.solve_via_data(problem, data, False, verbose, settings)
            problem.unpack_results(found, chain, inverse)
        except (TypeError, ValueError, OverflowError) as error:
            if options in (_DAMPED, *_ATTEMPTS.get(solver, [{}])):
                return FAILED
            raise InputError(f"{solver} refused an option: {error} Correct or drop it.") from error
        except BaseException as error:  # a panic in Rust is no Exception
            if not isinstance(error, cp.SolverError) and type(error).__name__ != "PanicException":
                raise
            return FAILED
    duals = (dual for constraint in constraints for dual in constraint.dual_variables)
    if problem.status in cp.settings.SOLUTION_PRESENT and any(d.value is None for d in duals):
        return FAILED
    return str(problem.status)


def maximise_form(
    form: ConeForm, gains: Floats, solver: str, options: dict[str, Any]
) -> tuple[str, tuple[Floats, Floats] | None]:
    """Maximise gains·x over a cone form through cvxpy.

    Returns cvxpy's status, and the point x with the multipliers z if the solver has found any.
    """
    a, rest = cp.Variable(form.n, nonneg=True), cp.Variable(form.width - form.n)
    on_a, on_rest = np.split(gains, [form.n])

    def load(rows: Ints) -> Any:
        A = form.A[rows]
        return A[:, : form.n] @ a + (A[:, form.n :] @ rest if rest.size else 0)

    equal, unequal = np.split(np.arange(form.linear_rows), [form.equalities])
    priced = [(equal, load(equal) == form.b[equal])] if len(equal) else []
    priced += [(unequal, load(unequal) <= form.b[unequal])] if len(unequal) else []
    constraints = [constraint for _, constraint in priced]
    for cone, by_copy in form.cone_rows().items():
        rows, direct = by_copy.ravel(), isinstance(cone, SecondOrder)
        # cvxpy lays out the duals of the other cones unevenly, so read them off an equality.
        slack = form.b[rows] - load(rows)
        points = slack if direct else cp.Variable(len(rows))
        inside = cone.for_cvxpy(cp, cp.reshape(points, by_copy.T.shape, order="F"))
        added = [inside] if direct else [points - slack == 0, inside]
        priced.append((rows, added[0]))
        constraints += added
    objective = on_a @ a + (on_rest @ rest if on_rest.any() else 0)
    status = maximise(objective, constraints, solver, options)
    if status not in cp.settings.SOLUTION_PRESENT:
        return status, None
    z = np.zeros(len(form.b))
    for rows, constraint in priced:
        dual = constraint.dual_value
        if isinstance(constraint, cp.SOC):
            dual = np.vstack([np.ravel(dual[0]), np.reshape(dual[1], (-1, dual[0].size))]).T
        z[rows] = np.ravel(dual)
    # A variable has no value if it is empty, or if no constraint mentions it.
    x = [np.zeros(part.size) if part.value is None else part.value for part in (a, rest)]
    return status, (np.concatenate(x), z)


def way_out() -> str:
    """The sentence that tells the user what to do when a solver has failed."""
    return advice(
        python="Name another solver, or use problem.solve().",
        command_line="Name another with --solver, or drop --model.",
    )


def solver_with_options(
    names: Sequence[str], given: Mapping[str, Any], arguments: Sequence[str] = ARGUMENTS
) -> tuple[str, dict[str, Any]]:
    """Pick the first of these solvers that knows all the given options, and check their values.

    Returns its name and the options, with any nested `highs_options` merged into them.
    """
    options = dict(given)
    if "highs_options" in options and "HIGHS" in names:
        names, nested = ["HIGHS"], options.pop("highs_options")
        expect(nested, Mapping, "a dict for highs_options")
        options |= {str(option): value for option, value in nested.items()}
    for name in names:
        if all(_has_option(name, option) for option in options):
            for option, value in options.items():
                if not _takes(name, option, value):
                    raise InputError(
                        f"{name} refused an option: {option} cannot be {value!r}. "
                        "Correct or drop it."
                    )
            return name, options
    option = max(options, key=lambda option: sum(not _has_option(name, option) for name in names))
    if any(_has_option(name, option) for name in names):
        raise InputError(f"No one solver has all the options {sorted(options)}. Leave some out.")
    choices = [*arguments, *(known for name in names for known in _options_of(name))]
    raise InputError(
        f"{option!r} is neither an argument of solve nor an option of {' or '.join(names)}. "
        f"{suggestion(option, choices)}"
    )


def _options_of(solver: str) -> list[str]:
    """The names of a solver's options. Only Clarabel and HiGHS can be asked; others give none."""
    if solver not in ("CLARABEL", "HIGHS"):
        return []
    import clarabel

    settings = (
        empty_model(OPTIONS).getOptions() if solver == "HIGHS" else clarabel.DefaultSettings()
    )
    return [
        n for n in dir(settings) if not n.startswith("_") and not callable(getattr(settings, n))
    ]


def _has_option(solver: str, option: str) -> bool:
    """Does the solver know this option?

    A solver that cannot be asked is assumed to, unless the name looks like a mistyped argument.
    """
    if option == "verbose":
        return True
    if solver == "HIGHS":  # it has more than it lists
        return bool(empty_model(OPTIONS).getOptionType(option)[0].name == "kOk")
    if known := _options_of(solver):
        return option in known
    return not get_close_matches(option, ARGUMENTS, cutoff=_ALIKE)


def _takes(solver: str, option: str, value: Any) -> bool:
    """Does the solver accept this value for the option? Only Clarabel and HiGHS are asked."""
    if option == "verbose" or solver not in ("CLARABEL", "HIGHS"):
        return True
    try:
        if solver == "HIGHS":
            return bool(empty_model(OPTIONS).setOptionValue(option, value).name == "kOk")
        ConeProgram(linear_form(1, [(None, np.ones((1, 1)), 1.0)]), **{option: value})
    except Exception:  # Clarabel raises nothing narrower
        return False
    return option != "time_limit" or bool(value >= 0)
