"""How far each price can move among the optimal duals of a linear domain.

Given one optimal x, the optimal duals are the z that vanish on slack rows and satisfy
stationarity, with κ_i = 0 wherever a_i > 0. Each price is minimised and maximised over them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Bools, Floats, Immutable, Named
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import relative_slack, weight_scale
from kkt_auction.errors import InputError, SolverError
from kkt_auction.solvers import highs

if TYPE_CHECKING:
    from kkt_auction.outcomes import Outcome


@dataclass(frozen=True, eq=False)
class PriceRange(Immutable):
    """In the constraint's own shape. Loosening it gains `low` per unit; tightening costs `high`."""

    low: Floats
    high: Floats

    @property
    def unique(self) -> Bools:
        return np.equal(self.low, self.high)


def price_ranges(outcome: Outcome) -> Named[PriceRange]:
    maximiser = outcome.problem.domain.maximiser
    prices, form = outcome.prices, maximiser.form
    if form.cones:
        raise InputError("Price ranges need a linear domain. Use run(bids).prices for this one.")
    if outcome.bids.ndim != 1:
        raise InputError("Price ranges are for one profile. Give one bid per bidder.")
    weights = maximiser.deter(outcome.weights[None])
    x, z = maximiser.solve(weights)
    scale, norms = weight_scale(form, weights, x)[0], form.row_norms()
    tight = np.flatnonzero(relative_slack(form, x)[0] <= 1e-10)

    # The unknown is the move from the known dual, so 0 is feasible whatever the rounding.
    served = np.append(x[0, : form.n] > 1e-12, np.ones(form.width - form.n, bool))
    unserved = np.flatnonzero(~served[: form.n] & np.isfinite(outcome.weights))
    columns = sp.csr_array((sp.diags_array(1 / norms) @ form.A)[tight].T)
    signed = tight >= form.equalities
    room = np.append(
        (form.kappa(weights, z) * form.unit)[0, unserved], (z[0] * norms)[tight][signed]
    )
    A = sp.vstack(
        [columns[served], -columns[unserved], -sp.eye_array(len(tight), format="csr")[signed]]
    )
    b = np.append(np.zeros(served.sum()), np.maximum(room, 0) / scale)
    model = highs.load(
        ConeForm(0, sp.csr_array(A), b, int(served.sum()), (), {}, np.zeros(0, bool))
    )

    def farthest(direction: Floats) -> float:
        size = np.abs(direction).max(initial=0)
        status = highs.run(model, direction / size) if size else "kOptimal"
        if "Unbounded" in status:
            return np.inf
        if status != "kOptimal":
            raise SolverError(f"HiGHS could not find a price range ({status}). Use the prices.")
        move = model.getObjectiveValue() if size else 0
        return float(move * size * scale) if move > 1e-10 else 0.0

    ranges = {}
    for name, price in form.named.items():
        directions = price.matrix.real[:, tight] @ sp.diags_array(1 / norms[tight])
        moves = np.zeros((2, directions.shape[0]))
        for entry in np.unique(directions.nonzero()[0]):
            direction = directions[[entry]].toarray()[0]
            moves[:, entry] = farthest(-direction), farthest(direction)
        down, up = moves.reshape(2, *price.shape)
        low = prices[name] - down
        low = np.where(np.abs(low) <= 1e-12 * np.abs(prices[name]), 0.0, low)
        ranges[name] = PriceRange(low, np.asarray(prices[name] + up))
    return Named(ranges)
