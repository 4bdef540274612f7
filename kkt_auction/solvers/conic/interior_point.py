"""The steps of the batch interior-point method, written for one profile so that they can be traced.

With the constraints h_k of `smooth`, slacks σ > 0 and multipliers μ > 0, it follows the central
path

    w − ∇C + Σ μ_k ∇h_k(x) = 0,    h_k(x) = σ_k,    σ_k μ_k = τ

towards τ = 0, by Mehrotra's predictor-corrector method. Every profile starts at the same point. The
rows with too little slack there are loosened by θ times a fixed amount, and each step takes θ from
1 towards 0. The state is one flat list: the objective's inputs, x, μ, the positive rows' μ, the
cones' σ, θ, and the τ to stop at.

A semismooth Newton method on min(μ_k, h_k(x)) = 0 then polishes x and μ. Where one of a
cone's positive rows is 0, h has no gradient: that is the cone's apex, or an edge. The apex variant
of Newton's method drops such a cone, and pins rows of it to 0 instead: the positive rows that are
active, and all the others. Its state also holds those rows' multipliers, and which are pinned.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kkt_auction.cones.terms import EXP
from kkt_auction.solvers.conic.smooth import LocalModel, NewtonSystem, SmoothProgram
from kkt_auction.support.arrays import Floats
from kkt_auction.support.tracing.arrays import as_array
from kkt_auction.support.tracing.symbols import Number, Numbers, Vector, inner, less, where

_START = 0.25  # the first allocation, as a fraction of each bidder's scale
_ROOM = 0.5  # the least slack at the start, where rows and costs are near 1
_FIRST_TAU = 0.1  # few constraints have large multipliers, where the largest cost is 1
_TO_BOUNDARY = 0.99  # the fraction of the longest feasible step that is taken
_LEAST_CENTRING = 1e-3  # a smaller centring factor gains nothing, as steps stop short
_INFEASIBILITY = 0.1  # τ stays above this fraction of the cones' residuals, weighted by μ
#: The dual regularisation of an active constraint, and of an inactive one.
_BINDING, _IDLE = 1e-7, 1e30
_CONVERGED = 1e-9  # after a Newton step this short, the next would be rounding error


def starting_state(smooth: SmoothProgram, typical: Floats) -> tuple[list[Vector], Floats]:
    """Build the interior-point method's starting point, which all profiles share.

    Return the rows' coefficients with a further column for θ, and the state without the objective's
    inputs and the τ to stop at. The argument of an exponential in the cost starts at its value at
    the `typical` x, so that it does not overflow.
    """
    x: Numbers = [*[_START] * smooth.n, *[0.0] * (smooth.width - smooth.n), 1.0]
    slopes, slacks = list(smooth.slopes), as_array(smooth.slacks(x, smooth.slopes)).tolist()
    for row in smooth.linear[smooth.equalities :] + smooth.positive_rows:
        if slacks[row] < _ROOM:
            slopes[row] = slopes[row] | {smooth.width: _ROOM - slacks[row]}
    for row, function in zip(smooth.arguments, smooth.functions, strict=True):
        if function == EXP:
            shift = inner(slopes[row], typical.tolist()) - inner(slopes[row], x)
            slopes[row] = slopes[row] | {smooth.width: shift}
    near = smooth.near(smooth.slacks(x, slopes), slopes, smooth.positive_rows)
    sigma = np.maximum(_heights(near), _ROOM)
    mu = _FIRST_TAU / sigma * (np.arange(len(sigma)) >= smooth.equalities)
    return slopes, np.r_[x[:-1], mu, sigma[len(smooth.linear) : smooth.count], 1]


def interior_step(
    smooth: SmoothProgram, slopes: list[Vector], state: Numbers
) -> tuple[Numbers, Number]:
    """Take one step of Mehrotra's predictor-corrector method.

    Return the next state, and a flag that is 1 if the method should stop.
    """
    width, signed = smooth.width, slice(smooth.equalities, None)
    curved = slice(len(smooth.linear), smooth.count)
    sizes = smooth.count + len(smooth.positive_rows), len(smooth.cones), 1
    inputs, x, mu, cone_slacks, theta, goal = _split(smooth, state, *sizes)
    slacks = smooth.slacks([*x, *theta], slopes)
    objective = smooth.objective(inputs, slacks, slopes)
    near = smooth.near(slacks, slopes, smooth.positive_rows)
    sigma = _heights(near)
    sigma[curved] = cone_slacks
    errors = _heights(near) - sigma
    # What each slack would change by if x stayed, and θ went to 0.
    drift = errors - theta * as_array([local.gradient.get(width, 0.0) for local in near])
    over_mu, over_sigma, ratio = 1 / mu[signed], 1 / sigma[signed], sigma * 0 + _BINDING
    ratio[signed] = sigma[signed] * over_mu
    system = NewtonSystem(width, objective, near, mu, ratio, theta[0])

    def direction(aims: Any) -> tuple[Any, ...]:
        """Solve for the Newton direction that takes each σ to its target at the current μ.

        Return dx, −dμ, dσ, and the reciprocal of the longest step that keeps σ and μ positive.
        """
        changes = -sigma
        changes[signed] += aims
        dx, fall = system.solve(changes - drift)
        rise = changes + ratio * fall
        shrinking = np.maximum(-rise[signed] * over_sigma, fall[signed] * over_mu)
        return dx, fall, rise, shrinking.max()

    tau = (sigma * mu)[signed].sum() / len(over_mu)
    _, fall, rise, inverse_step = direction(0.0)
    short = 1 - 1 / np.maximum(inverse_step, 1)
    worth = (np.abs(errors) * mu).sum() / len(over_mu)
    target = tau * np.maximum(short**3, _LEAST_CENTRING)
    target = np.maximum(target, np.minimum(_INFEASIBILITY * worth, tau))
    aims = (target + (1 - short) * (fall * rise)[signed]) * over_mu
    dx, fall, rise, inverse_step = direction(aims)
    length = _TO_BOUNDARY / np.maximum(inverse_step, _TO_BOUNDARY)
    x, mu, sigma = x + length * dx, mu - length * fall, sigma + length * rise
    theta = theta - length * theta
    left = np.maximum((sigma * mu)[signed].sum() / len(over_mu), theta * tau)
    return [*inputs, *x, *mu, *sigma[curved], *theta, *goal], 1 - (goal < left)[0]  # NaN stops too


def newton_step(smooth: SmoothProgram, state: Numbers) -> tuple[Numbers, Number]:
    """Take one semismooth Newton step on the KKT conditions, with min(μ, h(x)) = 0.

    Return the next state, and a flag that is 1 if the method should stop.
    """
    inputs, x, before, pins = _newton_state(smooth, state)
    near = _near(smooth, x, pins)
    binds = _heights(near) < before
    binds[: smooth.equalities], binds[smooth.count :] = 1.0, [*pins.values()]
    mu = np.where(binds, before, 0)
    objective = smooth.objective(inputs, smooth.slacks(x, smooth.slopes), smooth.slopes)
    system = NewtonSystem(len(x), objective, near, mu, np.where(binds, _BINDING, _IDLE))
    dx, fall = system.solve(-_heights(near))
    mu = np.where(binds, mu - fall, 0)
    change = np.abs(np.concatenate([dx, mu - before])).max()
    return [*inputs, *(x + dx), *mu, *pins.values()], 1 - less(_CONVERGED, change.item())


def solution(smooth: SmoothProgram, state: Numbers) -> tuple[Any, Any]:
    """Extract x, and the multipliers z of the form's rows, from a state of Newton's method."""
    _, x, mu, pins = _newton_state(smooth, state)
    return x, as_array(smooth.multipliers(_near(smooth, x, pins), mu, [*pins])[: smooth.form_rows])


def apex_state(smooth: SmoothProgram, slopes: list[Vector], state: Numbers) -> Numbers:
    """Convert an interior-point state to a starting state for Newton's method at cone apexes.

    A positive row is pinned to 0 if its multiplier exceeds its slack.
    """
    inputs, x, mu, _ = _split(smooth, state, smooth.count + len(smooth.positive_rows))
    near = smooth.near(smooth.slacks([*x, state[-2]], slopes), slopes, smooth.positive_rows)
    z = smooth.multipliers(near, mu, smooth.positive_rows)
    pins = dict(zip(smooth.positive_rows, (_heights(near) < mu)[smooth.count :], strict=True))
    for k, (_, rows) in enumerate(smooth.cones, len(smooth.linear)):
        at_apex = _any_pinned(pins, rows)
        pins |= {row: at_apex for row in rows if row not in pins}
        mu[k] = where(at_apex, 0.0, mu[k])
    prices = [where(pins[row], z[row], 0.0) for row in smooth.cone_rows]
    return [*inputs, *x, *mu[: smooth.count], *prices, *(pins[row] for row in smooth.cone_rows)]


def _split(smooth: SmoothProgram, state: Numbers, *sizes: int) -> list[Any]:
    """Split a flat state into the objective's inputs, x, parts of the given sizes, and the rest."""
    return np.split(as_array(state), np.cumsum([smooth.inputs, smooth.width, *sizes]))


def _newton_state(smooth: SmoothProgram, state: Numbers) -> tuple[Any, Any, Any, Vector]:
    """Unpack a Newton state into the inputs, x, the multipliers, and each cone row's pin flag."""
    rows = smooth.cone_rows if len(state) > smooth.inputs + smooth.width + smooth.count else []
    inputs, x, mu, pins = _split(smooth, state, smooth.count + len(rows))
    return inputs, x, mu, dict(zip(rows, pins, strict=True))


def _near(smooth: SmoothProgram, x: Numbers, pins: Vector) -> list[LocalModel]:
    """Build local models at x of the constraints, and then of the rows that may be pinned to 0.

    A cone with a pinned row is given a positive value, so that it counts as inactive.
    """
    slacks = smooth.slacks(x, smooth.slopes)
    seen, asides = list(slacks), [_any_pinned(pins, rows) for _, rows in smooth.cones]
    for aside, (_, rows) in zip(asides, smooth.cones, strict=True):
        for row in filter(pins.__contains__, rows):
            seen[row] = where(aside, 1.0, slacks[row])  # any point at which h is finite
    near = smooth.near(seen, smooth.slopes)
    for k, aside in enumerate(asides, len(smooth.linear)):
        near[k] = near[k]._replace(height=where(aside, 1.0, near[k].height))
    return near + [LocalModel(slacks[row], smooth.slopes[row]) for row in pins]


def _any_pinned(pins: Vector, rows: range) -> Any:
    """Return 1 if any of these rows is pinned to 0, and 0 otherwise."""
    return as_array([pins.get(row, 0.0) for row in rows]).max().item()


def _heights(near: list[LocalModel]) -> Any:
    """Return the value h(x) of each constraint, as an array."""
    return as_array([local.height for local in near])
