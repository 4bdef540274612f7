"""Compute price ranges at one optimum, with a solve by HiGHS or Clarabel for each end of each."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.rows import row_maxima
from kkt_auction.cones.scaling import scaled
from kkt_auction.solvers.base import OUR_LIMIT
from kkt_auction.solvers.duals.normals import Generators
from kkt_auction.solvers.libraries.clarabel import ATTEMPTS, ConeProgram
from kkt_auction.solvers.libraries.highs import LinearProgram
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Sparse
from kkt_auction.support.errors import SolverError
from kkt_auction.support.tolerances import CANCELLED, FEASIBLE, SOLVER_ERROR
from kkt_auction.support.work import track

#: Maximises a linear objective. Returns the status, and if that is optimal, the optimum and its
#: duals.
Solve = Callable[[Floats], tuple[str, Floats, Floats]]


def farthest_moves(
    rows: Sparse, found: Generators, prices: Sparse, noise: float, solves: float = np.inf
) -> Floats:
    """Compute how far each price can fall and rise over the optimal duals, with shape (2, prices).

    `rows` are scaled for a solver, and `prices` maps their multipliers to prices. Entries beyond
    the limit on `solves` are NaN. A cone's normal has the relative error `noise`. So that this
    error cannot exclude optimal duals, stationarity is relaxed by that much, and what the
    relaxation adds to each optimum is subtracted again.
    """
    gradients = sp.csr_array(found.basis @ rows)
    sizes = row_maxima(abs(gradients))
    for _, members in found.cones:
        sizes[members] = sizes[members].max()
    sizes[sizes == 0] = 1
    gradients = sp.csr_array(sp.diags_array(1 / sizes) @ gradients)
    stake = np.abs(found.start * sizes).max(initial=0) or 1.0
    directions = sp.csr_array(prices @ found.basis.T @ sp.diags_array(stake / sizes))
    room = noise * (found.curved @ abs(gradients))
    moves = np.zeros((2, prices.shape[0]))
    varying = np.flatnonzero(may_vary(gradients, directions, noise * found.curved.any()))
    if not len(varying):
        return moves
    form, allowance = _program(gradients, found, found.start * sizes / stake, room)
    solve = _by_clarabel(form) if form.cones else _by_highs(form)
    for entry in track(varying, len(varying), "Ranging"):
        direction = directions[[entry]].toarray()[0]
        size, involved = np.abs(direction).max(), direction != 0
        for side, gains in enumerate((-direction / size, direction / size)):
            if (found.signed & (gains < 0) & (found.start <= 0))[involved].all():
                continue
            if (solves := solves - 1) < 0:
                moves[side, entry] = np.nan
                continue
            status, move, duals = solve(gains)
            if status == "unbounded":
                moves[side, entry] = np.inf
            elif status != "optimal":
                raise SolverError(f"No price range was found ({status}). {OUR_LIMIT}")
            elif (far := gains @ move - duals @ allowance) > (noise if room.any() else CANCELLED):
                moves[side, entry] = far * size
    return moves


def may_vary(gradients: Sparse, directions: Sparse, noise: float) -> Bools:
    """Mark the prices that may differ between optimal duals.

    A price is unique if it is constant on the null space of the stationarity conditions. For a
    system too large for that test, every price that depends on a generator is marked.
    """
    if not directions.nnz or not gradients.nnz or max(gradients.shape) > limits.NULL_SPACE_SIDE:
        return np.asarray(abs(directions).sum(axis=1) > 0)
    dense, least = gradients.toarray(), max(noise, CANCELLED)
    sizes = np.where(dense.any(axis=1), np.abs(dense).max(axis=1), 1)
    dense = dense[:, dense.any(axis=0)] / sizes[:, None]
    null = scipy.linalg.null_space((dense / np.abs(dense).max(axis=0)).T, least)
    directions = sp.csr_array(directions @ sp.diags_array(1 / sizes))
    lengths = row_maxima(abs(directions))
    return np.asarray(np.abs(directions @ null).max(axis=1, initial=0) > least * lengths)


def _program(
    gradients: Sparse, found: Generators, start: Floats, room: Floats
) -> tuple[ConeForm, Floats]:
    """Build the constraints on a move from the known duals `start` to other optimal ones.

    The move 0 is feasible. Also return the amount by which each row was relaxed.
    """
    columns, each = sp.csr_array(gradients.T), sp.eye_array(len(start), format="csr")
    exact, rough = columns[(room == 0) & (np.diff(columns.indptr) > 0)], columns[room > 0]
    held = np.concatenate([np.flatnonzero(found.signed), *(own for _, own in found.cones)])
    start = np.where(found.signed, np.maximum(start, 0), start)
    for cone, own in found.cones:  # the solver's own z may lie just outside
        start[own] += FEASIBLE * cone.interior()
    A = sp.csr_array(sp.vstack([exact, rough, -rough, -each[held]]))
    allowance = np.r_[np.zeros(exact.shape[0]), np.tile(room[room > 0], 2)]
    cones, b = tuple(cone for cone, _ in found.cones), np.append(allowance, start[held])
    form = ConeForm(0, A, b, exact.shape[0], cones, {}, np.zeros(len(start), bool))
    return form, np.pad(allowance, (0, len(held)))


def _by_highs(form: ConeForm) -> Solve:
    """Return a function that maximises over the linear form by HiGHS, and checks the answer."""
    program = LinearProgram(form)

    def solve(gains: Floats) -> tuple[str, Floats, Floats]:
        if (status := program.maximise(gains)) != "kOptimal":
            return "unbounded" if "Unbounded" in status else status, gains, form.b
        move, duals = program.solution()
        return _checked(form, gains, move, program.bounded.multipliers(duals))

    return solve


def _by_clarabel(form: ConeForm) -> Solve:
    """Return a function that maximises over the conic form by Clarabel, and checks the answer."""
    scaling = scaled(form, np.ones(form.width), trim=False)

    def solve(gains: Floats) -> tuple[str, Floats, Floats]:
        for options in ATTEMPTS:
            (status,), x, z = ConeProgram(scaling.form, **options).maximise(gains[None])
            if "DualInfeasible" in status:
                return "unbounded", gains, form.b
            found = _checked(form, gains, *(part[0] for part in scaling.restore(x, z)))
            if found[0] == "optimal":
                break
        return found

    return solve


def _checked(form: ConeForm, gains: Floats, x: Floats, z: Floats) -> tuple[str, Floats, Floats]:
    """Check the linear rows, stationarity and the duality gap, and return a status with x and z.

    The program is scaled to numbers near 1, so one tolerance serves all residuals.
    """
    excess = (form.A @ x - form.b)[: form.linear_rows]
    excess[: form.equalities] = np.abs(excess[: form.equalities])
    errors = np.r_[excess, np.abs(z @ form.A - gains), abs(z @ form.b - gains @ x)]
    passes = errors.max() <= SOLVER_ERROR * (1 + np.abs(x).max() + np.abs(z).max(initial=0))
    return "optimal" if passes else "its check failed", x, z
