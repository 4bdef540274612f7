"""One step of a primal-dual interior-point method, and one of Newton's, for one traced profile.

With the constraints h_k of `smooth`, slacks σ > 0 and multipliers μ > 0, the first follows

    w + Σ μ_k ∇h_k(x) = 0,    h_k(x) = σ_k,    σ_k μ_k = τ

towards τ = 0, by Mehrotra's predictor and corrector. Every profile starts at one point. The rows
that it does not satisfy with room to spare are loosened by θ times a fixed amount, and each step
takes θ from 1 towards 0. The second solves  min(μ_k, h_k(x)) = 0  instead, as `polish` does.

A state is the costs, x and μ, which is all that Newton's method needs; and then the guards' μ, the
cones' σ, θ, and the τ to stop at.
"""

from __future__ import annotations

from itertools import islice

from kkt_auction.solvers.elimination import substitute
from kkt_auction.solvers.smooth import Local, Smooth, imbalance, newton_matrix
from kkt_auction.support.tracing.symbols import (
    Number,
    absolute,
    dot,
    largest,
    less,
    maximum,
    minimum,
    smallest,
    where,
)
from kkt_auction.support.tracing.vectors import Vector, inner

Numbers = list[Number]
_START = 0.25  # of each bidder's unit
_ROOM = 0.5  # the least slack at the start, where rows and costs are near 1
_FIRST_TAU = 0.25
_TO_BOUNDARY = 0.99
_LEAST_CENTRING = 1e-3  # aiming lower gains nothing, as a step stops short of the boundary
_INFEASIBILITY = 0.1  # τ stays above this share of what the cones' errors are worth
#: These keep the matrix regular on flat faces and at degenerate corners. Their product must stay
#: well above the rounding error, since nothing pivots.
_DAMPING, _GIVE = 1e-8, 1e-7
_IDLE = 1e30  # the give of a constraint that does not bind
_CONVERGED = 1e-9  # the step after one this short would be rounding


def starting_state(smooth: Smooth) -> tuple[list[Vector], list[float]]:
    """The slopes with a column for θ, and the state between the costs and the τ to stop at."""
    x: Numbers = [*[_START] * smooth.n, *[0.0] * (smooth.width - smooth.n), 1.0]
    slopes = list(smooth.slopes)
    for row in smooth.linear[smooth.equalities :] + smooth.guards:
        lack = _ROOM - _value(smooth.bounds[row] + inner(slopes[row], x))
        if lack > 0:
            slopes[row] = slopes[row] | {smooth.width: lack}
    slacks = [_value(local.height) for local in smooth.near(x, slopes, guarded=True)]
    slacks = [max(slack, _ROOM) for slack in slacks]
    mu = [0.0 if k < smooth.equalities else _FIRST_TAU / each for k, each in enumerate(slacks)]
    return slopes, [*map(_value, x[:-1]), *mu, *slacks[len(smooth.linear) : smooth.count], 1.0]


def _value(number: Number) -> float:
    assert isinstance(number, float)
    return number


def interior_step(smooth: Smooth, slopes: list[Vector], state: Numbers) -> tuple[Numbers, Number]:
    width, fixed = smooth.width, smooth.equalities
    curved, count = slice(len(smooth.linear), smooth.count), smooth.count + len(smooth.guards)
    costs, x, mu, cone_slacks, (theta, goal) = _split(
        state, smooth.n, width, count, len(smooth.cones), 2
    )
    near = smooth.near([*x, theta], slopes, guarded=True)
    sigma = [local.height for local in near]
    sigma[curved] = cone_slacks
    # What each slack would change by if x stayed, and θ went to 0.
    drift = [-theta * local.gradient.get(width, 0.0) for local in near]
    errors = [local.height - slack for local, slack in zip(near[curved], cone_slacks, strict=True)]
    drift[curved] = [a + b for a, b in zip(drift[curved], errors, strict=True)]
    signed = range(fixed, count)
    over_mu, over_sigma = ({k: 1 / values[k] for k in signed} for values in (mu, sigma))
    give = [_GIVE if k < fixed else sigma[k] * over_mu[k] for k in range(count)]
    factors = newton_matrix(width, near, mu, _DAMPING, give)
    pull = _pull(width, costs, near, mu, theta)

    def direction(aims: dict[int, Number]) -> tuple[Numbers, Numbers, Numbers, Number]:
        """dx, −dμ and dσ that take each σ to its aim at today's μ; and −1 over the longest step."""
        changes = [aims.get(k, 0.0) - sigma[k] for k in range(count)]
        step = substitute(factors, pull + [a - b for a, b in zip(changes, drift, strict=True)])
        fall = step[width:]
        rise = [changes[k] + give[k] * fall[k] for k in range(count)]
        primal = smallest(rise[k] * over_sigma[k] for k in signed)
        return (
            step[:width],
            fall,
            rise,
            maximum(-primal, largest(fall[k] * over_mu[k] for k in signed)),
        )

    tau = dot(sigma[fixed:], mu[fixed:]) / len(signed)
    _, fall, rise, haste = direction({})
    short = 1 - 1 / maximum(haste, 1.0)
    worth = dot(map(absolute, errors), mu[curved]) / len(signed)
    target = tau * maximum(short * short * short, _LEAST_CENTRING)
    target = maximum(target, minimum(_INFEASIBILITY * worth, tau))
    trust = 1 - short
    dx, fall, rise, haste = direction(
        {k: (target + trust * (fall[k] * rise[k])) * over_mu[k] for k in signed}
    )
    length = _TO_BOUNDARY / maximum(haste, _TO_BOUNDARY)
    x, mu = _moved(x, length, dx), _moved(mu, -length, fall)
    sigma = _moved(sigma, length, rise)
    left = dot(sigma[fixed:], mu[fixed:]) / len(signed)
    stop = 1 - less(goal, maximum(left, theta * (1 - length) * tau))  # a NaN stops too
    return [*costs, *x, *mu, *sigma[curved], theta - length * theta, goal], stop


def _pull(width: int, costs: Numbers, near: list[Local], mu: Numbers, theta: Number) -> Numbers:
    """The imbalance, to first order, once θ is 0."""
    pull = imbalance(width, costs, near, mu)
    for local, multiplier in zip(near, mu, strict=True):
        for curvature, direction in local.bends:
            if width in direction:
                force = multiplier * curvature * direction[width] * theta
                for j in direction.keys() - {width}:
                    pull[j] = pull[j] + force * direction[j]
    return pull


def newton_step(smooth: Smooth, state: Numbers) -> tuple[Numbers, Number]:
    width, fixed = smooth.width, smooth.equalities
    costs, x, before = _split(state, smooth.n, width, smooth.count)
    near = smooth.near(x)
    binds = [1.0 if k < fixed else less(near[k].height, before[k]) for k in range(smooth.count)]
    mu = [where(tight, each, 0.0) for tight, each in zip(binds, before, strict=True)]
    factors = newton_matrix(width, near, mu, _DAMPING, [where(b, _GIVE, _IDLE) for b in binds])
    step = substitute(factors, imbalance(width, costs, near, mu) + [-c.height for c in near])
    mu = [where(binds[k], mu[k] - step[width + k], 0.0) for k in range(smooth.count)]
    change = largest(map(absolute, step[:width] + _moved(mu, -1.0, before)))
    return [*costs, *_moved(x, 1.0, step[:width]), *mu], 1 - less(_CONVERGED, change)


def _split(state: Numbers, *sizes: int) -> list[Numbers]:
    values = iter(state)
    return [list(islice(values, size)) for size in sizes]


def _moved(values: Numbers, length: Number, steps: Numbers) -> Numbers:
    return [value + length * step for value, step in zip(values, steps, strict=True)]
