"""What each constraint costs on average."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from kkt_auction.arrays import Floats, Immutable
from kkt_auction.cones.form import entry_name
from kkt_auction.cones.residuals import weight_scale
from kkt_auction.expectations.grid import Grid
from kkt_auction.report.summary import Summarised, Summary, Table
from kkt_auction.solvers.base import Maximiser
from kkt_auction.weights import Levels

if TYPE_CHECKING:
    import pandas as pd

_EXACT_SECONDS = 20.0
_SAMPLED_SECONDS = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class ExpectedPrices(Immutable, Summarised):
    """One entry per scalar constraint, the costliest first.

    `price` is the gain in the objective per unit of loosening. `rent`, the price times the bound,
    does not depend on units: loosening by 1% gains about 1% of it. `binding` is the probability
    that the price is not zero. For an estimate, `samples` is set and `stderr` is that of `price`.
    """

    names: tuple[str, ...]
    price: Floats
    rent: Floats
    binding: Floats
    stderr: Floats | None
    samples: int | None

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"price": self.price, "rent": self.rent, "binding": self.binding}
        if self.stderr is not None:
            columns["stderr"] = self.stderr
        return pd.DataFrame(columns, index=pd.Index(self.names, name="constraint"))

    def _summary(self) -> Summary:
        header = ["constraint", "expected price", "rent (price × bound)", "probability it binds"]
        columns = [self.names, self.price, self.rent, self.binding]
        title = "Expected prices"
        if self.stderr is not None:
            title += f", estimated from {self.samples:,} sampled profiles"
            header.insert(2, "standard error")
            columns.insert(2, self.stderr)
        return Summary(title, tables=[Table(header, list(zip(*columns, strict=True)))])


def expected_prices(maximiser: Maximiser, bidders: Sequence[Levels]) -> ExpectedPrices:
    form = maximiser.form
    names = [
        entry_name(name, entry, price.shape)
        for name, price in form.named.items()
        for entry in range(math.prod(price.shape))
    ]
    to_price = sp.csr_array(sp.vstack([price.matrix for price in form.named.values()])).real
    rows, norms = (to_price != 0).astype(float), form.row_norms()
    seconds = maximiser.seconds + 3e-8 * sum(form.A.shape)
    exact = math.prod(map(len, bidders)) <= _EXACT_SECONDS / seconds
    samples = None if exact else int(np.clip(_SAMPLED_SECONDS / seconds, 100, 100_000))

    price, square, rent, binding = np.zeros((4, len(names)))
    for weights, f in _weighted_profiles(maximiser, bidders, samples):
        x, z = maximiser.solve(weights)
        force = np.abs(z) * norms / weight_scale(form, weights, x)[:, None]
        prices = to_price @ z.T
        price += prices @ f
        square += prices**2 @ f
        rent += rows @ (form.b * (f @ z))
        binding += (rows @ force.T > 10 * maximiser.tolerance) @ f
    order = np.lexsort((-np.abs(price), -np.abs(rent)))
    stderr = np.sqrt(np.maximum(square - price**2, 0) / (samples - 1))[order] if samples else None
    ranked = tuple(names[entry] for entry in order)
    return ExpectedPrices(ranked, price[order], rent[order], binding[order], stderr, samples)


def _weighted_profiles(
    maximiser: Maximiser, bidders: Sequence[Levels], samples: int | None
) -> Iterator[tuple[Floats, Floats]]:
    """Batches of weights with their probabilities: all of them, or a sample."""
    if samples is None:
        grid = Grid(maximiser, bidders)
        for chunk in grid.chunks:
            weights, f = (
                grid.chunk_weights(chunk),
                np.outer(*grid.chunk_probabilities(chunk)).ravel(),
            )
            for part in maximiser.batches(len(f), with_rows=True):
                yield weights[part], f[part]
        return
    random = np.random.default_rng(0)
    weights = np.column_stack(
        [random.choice(b.weights, samples, p=b.probabilities) for b in bidders]
    )
    for part in maximiser.batches(samples, with_rows=True):
        yield weights[part], np.full(len(weights[part]), 1 / samples)
