"""GM2: the ironed virtual welfare of every profile, with the duals that make it an optimum of GM1.

No constraint joins two profiles, so each can be weighted as suits a solver, whatever its
probability.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kkt_auction.bidders.ironing import survival
from kkt_auction.bidders.levels import Levels, bidder_levels, level_rows
from kkt_auction.bidders.profiles import profile_probabilities, profile_values
from kkt_auction.mechanism.payments import payment_table
from kkt_auction.models.answer import Answer
from kkt_auction.models.backend import maximise_form
from kkt_auction.models.incentives import Family
from kkt_auction.models.program import FullProgram
from kkt_auction.models.stacking import copies_of, stack
from kkt_auction.solvers.base import batches
from kkt_auction.solvers.choose import general_maximiser
from kkt_auction.support.arrays import Floats, Ints


def solve_gm2(
    program: FullProgram, solver: str, options: dict[str, Any]
) -> tuple[str, Answer | None]:
    """Solve GM2 as one program, with a copy of the domain for each distinct vector of weights.

    Returns the solver's status, and its unchecked answer if it has one.
    """
    bidders, weights, cell = _distinct_weights(program)
    scaling, count = program.scaling, len(weights)
    gains = np.hstack([weights, np.tile(-program.own_costs, (count, 1))]) * scaling.units
    # Scale each copy by its largest positive gain, since a rare low value has a huge negative one.
    sizes = np.where(gains.max(axis=1) > 0, gains.max(axis=1), np.abs(gains).max(axis=1))[:, None]
    scaled = gains / np.where(sizes > 0, sizes, 1)
    form, (places,) = stack([copies_of(scaling.form, count, weights.size)])
    flat = np.concatenate(np.hsplit(scaled, [len(bidders)]), axis=None)
    status, found = maximise_form(form, flat, solver, options)
    if found is None:
        return status, None
    x = np.hstack([part.reshape(count, -1) for part in np.split(found[0], [form.n])])
    x, z = scaling.restore(x, found[1][places].reshape(count, -1) * sizes)
    return status, _answer(program, bidders, x[cell], z[cell])


def solve_by_profile(program: FullProgram) -> Answer:
    """Solve each profile with the domain's own method."""
    bidders, weights, cell = _distinct_weights(program)
    maximiser = program.rule.maximiser
    if maximiser.full_form.A.shape != maximiser.form.A.shape:
        maximiser = general_maximiser(maximiser.full_form)
    parts = [maximiser.solve(weights[part]) for part in batches(maximiser, len(weights), True)]
    x, z = program.epigraphs.lift(*map(np.vstack, zip(*parts, strict=True)))
    return _answer(program, bidders, x[cell], z[cell])


def _distinct_weights(program: FullProgram) -> tuple[tuple[Levels, ...], Floats, Ints]:
    """The bidders' levels, the distinct vectors of ironed weights, and each profile's vector.

    Each vector is solved only once. The allocation then depends on the weights alone, which makes
    it monotone and so truthful.
    """
    rule = program.rule
    bidders = bidder_levels(rule.priors, rule.alpha, rule.cost.per_unit, False)
    return bidders, profile_values([b.weights for b in bidders]), level_rows(bidders).ravel()


def _answer(program: FullProgram, bidders: tuple[Levels, ...], x: Floats, z: Floats) -> Answer:
    """Complete the solutions x and z of each profile to a primal and dual solution of GM1.

    Payments follow the payment formula, λ↓ is α times P(value ≥ v), λ↑ is 0, and τ is the
    ironing's.
    """
    priors, incentives, alpha = program.rule.priors, program.incentives, program.rule.alpha
    shares, own = np.hsplit(x, [len(priors)])
    allocation = shares.reshape(*map(len, priors), -1)
    down = [alpha * np.append(1, survival(prior.probabilities)[:-1]) for prior in priors]
    further = np.zeros(incentives.further_rows)
    if not program.matrices.interim and not incentives.ex_post:
        further += alpha  # the rows of interim participation replace the lowest downward rows
        down = [np.append(0, own_values[1:]) for own_values in down]

    def family(by_value: list[Floats]) -> Family:
        if program.matrices.interim:
            return tuple(by_value)
        others = (profile_probabilities(priors[:i] + priors[i + 1 :]) for i in range(len(priors)))
        tables = map(np.multiply.outer, by_value, others)
        return tuple(np.moveaxis(table, 0, i) for i, table in enumerate(tables))

    return Answer(
        allocation,
        payment_table(priors, allocation),
        family(down),
        family([0 * bidder.tau for bidder in bidders]),
        family([bidder.tau for bidder in bidders]),
        program,
        own,
        z * program.probability[:, None],
        None,
        further,
    )
