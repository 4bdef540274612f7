"""Solve GM1 or GM2, and repair the answer until its certificate passes."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.checks.certificate import Certificate, worst_failure
from kkt_auction.models import backend, duals
from kkt_auction.models.answer import Answer
from kkt_auction.models.certify import TOLERANCE, certify_answer
from kkt_auction.models.cuts import is_empty
from kkt_auction.models.extras import GM1Extras, checked_extras, compile_extras, with_evaluation
from kkt_auction.models.gm1 import StackedProgram, solve_gm1
from kkt_auction.models.gm2 import solve_by_profile, solve_gm2
from kkt_auction.models.program import FullProgram, require_solvable
from kkt_auction.models.refinement import refined
from kkt_auction.solvers.base import OUR_LIMIT
from kkt_auction.support import limits
from kkt_auction.support.errors import InfeasibleError, SolverError, UnboundedError, advice, warn

REFINED, BY_PROFILE = "iterative refinement", "ironing, profile by profile"
_CLEAN = TOLERANCE / 100  # an answer this good is not worth another setting of the solver
_SOUND = TOLERANCE / 10  # and one this good is not worth a repair
_HOPELESS = 1e-2  # above this the solver has ignored a rare profile, and no setting helps


class CertifiedAnswer(NamedTuple):
    """An answer with its certificate, and the name of the repair that made it, if any."""

    answer: Answer
    certificate: Certificate
    repair: str | None

    @property
    def error(self) -> float:
        return max(residual.value for residual in self.certificate.residuals.values())


def solve_program(
    program: FullProgram, gm2: bool, extras: GM1Extras, solver: str, options: Mapping[str, Any]
) -> CertifiedAnswer:
    """Solve GM1 or GM2, and return the answer with the smallest residuals in its certificate.

    The solver is tried with each of its settings until an answer is accurate. If none is, GM1 is
    repaired by iterative refinement. A program with no extra constraints and independent values can
    also be solved profile by profile.
    """
    require_solvable(program, gm2, solver == "HIGHS" and extras.extra is None)
    stacked, tried = StackedProgram(program, extras.extra), []
    plain = extras.extra is None and program.matrices.joint is None
    large = program.values.size > limits.RETRIED_ENTRIES

    def keep(answer: Answer, repair: str | None) -> None:
        if program.implied:
            z = program.implied.net(np.hstack([answer.z, duals.kappa(answer)]))
            answer = replace(answer, z=z[:, : answer.z.shape[1]])
        if extras.exprs is not None:
            answer = with_evaluation(answer, extras.exprs)
        tried.append(CertifiedAnswer(answer, certify_answer(answer), repair))

    def error() -> float:
        return min((each.error for each in tried), default=np.inf)

    for ours in backend.attempts(program, extras.extra, solver):
        settings = ours | dict(options)
        if gm2:
            status, answer = solve_gm2(program, solver, settings)
        else:
            status, answer = solve_gm1(stacked, solver, settings)
        if answer is not None:
            keep(answer, None)
        if backend.was_cut_short(status, options):
            return _best(tried, solver, status)
        if tried and (large or not _CLEAN < error() < _HOPELESS):
            break
    if not tried:
        _require_consistent(program, extras)

    wanted = not gm2 and (error() > (TOLERANCE if large else _SOUND) or stacked.preferences.any())
    if wanted and not (plain and large and program.domain.cones):
        if found := refined(stacked):
            keep(stacked.answer(*found), REFINED)
        if found and stacked.preferences.any() and tried[-1].certificate.ok:
            return tried[-1]
    if plain and error() > (_SOUND if gm2 else TOLERANCE):
        with suppress(SolverError):
            keep(solve_by_profile(program), BY_PROFILE)
    if "unbounded" in status and error() > TOLERANCE:
        _require_bounded(extras)
    best = _best(tried, solver, status)
    if not gm2 and stacked.preferences.any() and best.repair is None and best.certificate.ok:
        warn(
            "The answer is optimal, but what the objective ignores is left as the solver had it: "
            f"profiles of probability 0, or a cost that could be lower. {OUR_LIMIT}"
        )
    return best


def _best(tried: list[CertifiedAnswer], solver: str, status: str) -> CertifiedAnswer:
    if not tried:
        raise SolverError(
            f"{solver} ended with status {status!r} and no usable solution. {backend.way_out()}"
        )
    return min(tried, key=lambda each: each.error)


def _require_bounded(extras: GM1Extras) -> None:
    """After a solver has reported unboundedness, raise that error if the objective is the user's.

    The problem's own objective is always bounded, so there the solver is mistaken.
    """
    if extras.extra is None or extras.extra.gains is None:
        return
    fix = "Bound the variables that it is written on."
    if extras.extra.subsidies:
        fix = "If it gains from paying the bidders ever more, " + advice(
            python="pass subsidies=False.", command_line="forbid subsidies."
        )
    raise UnboundedError(f"The objective has no maximum. {fix}")


def warn_if_failed(solved: CertifiedAnswer, solver: str) -> None:
    """Warn if the certificate fails, and name the worst condition and a remedy."""
    certificate, answer = solved.certificate, solved.answer
    if certificate.ok:
        return
    hint = answer.program.rule.maximiser.no_multipliers
    if hint is None:
        hint = "Lift any limit that was set on the solver, or merge the rarest values with others."
    if answer.extra is None and answer.program.matrices.joint is None:
        instead = advice(python="problem.solve()", command_line="the same command without --model")
        hint += f" Or use {instead}, which solves each profile on its own."
    warn(f"{solver}'s solution fails its certificate: {worst_failure(certificate)}. {hint}")


def _require_consistent(program: FullProgram, extras: GM1Extras) -> None:
    """If the extra constraints are infeasible, name an irreducible subset, by a deletion filter."""
    exprs, extra = extras.exprs, extras.extra
    if exprs is None or extra is None:
        return

    def infeasible(names: list[str]) -> bool:
        part = checked_extras({name: exprs.named[name] for name in names}, exprs.leading)
        if part is None:
            return False
        rows = replace(extra, form=compile_extras(part)[0], gains=None)
        return is_empty(StackedProgram(program, rows).form)

    names = exprs.constraint_names
    if not infeasible(names):
        return
    # Try to do without half of them at a time, then a quarter, and so on.
    step, tries = len(names), 0
    while step > 1:
        step, start = (step + 1) // 2, 0
        while start < len(names) and (tries := tries + 1) <= limits.CLASH_SOLVES:
            rest = names[:start] + names[start + step :]
            names, start = (rest, start) if infeasible(rest) else (names, start + step)
    raise InfeasibleError(
        f"No truthful auction satisfies {' and '.join(map(repr, names))}. "
        f"Loosen or remove {'it' if len(names) == 1 else 'one of them'}."
    )
