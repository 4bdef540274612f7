"""What each constraint is worth: the means over the profiles of its prices.

The objective is E V, and V is concave in the bounds. So loosening one row gains the mean of its
lowest optimal price, and tightening it costs the mean of its highest.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.mechanism.grid import Grid
from kkt_auction.mechanism.mixture import Mixture, mean_and_stderr, moments
from kkt_auction.mechanism.ranked_values import gains_by_ranks, gains_seconds
from kkt_auction.mechanism.rule import Part, Rule, for_other_bounds, parts_of, priced
from kkt_auction.mechanism.sampling import affordable_samples
from kkt_auction.solvers.base import Maximiser, batches
from kkt_auction.solvers.duals.ranges import Ranger
from kkt_auction.support import limits
from kkt_auction.support.arrays import Bools, Floats, Immutable, Ints
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import SOLVER_ZERO
from kkt_auction.support.work import track

if TYPE_CHECKING:
    import pandas as pd

_NOT_UNIQUE = (
    "Where a loss is shown, the multipliers are not unique: tightening costs more than loosening "
    "gains, and any price between the two is a valid dual."
)
_ONE_AT_A_TIME = (
    "Each is a slope for that row alone. Gains do not add; `plan` weighs rows together."
)
_TRIAL_PROFILES = 8  # tell what the ranges will cost
_FEWEST_SAMPLES = 100


@dataclass(frozen=True, eq=False, repr=False)
class ExpectedPrices(Immutable, Summarised):
    """What each row of the domain is worth, from `expected_prices()` of a result.

    Each array has one entry per scalar constraint. They go by falling rent, and the printed table
    by gain. Gains, losses and prices are in money per unit of their own row. Act on the gain. Gains
    do not add; `Problem.plan` weighs rows together.

    Attributes
    ----------
    names : tuple of str
        Such as "capacity[3]".
    labels : tuple of str
        The names, with the edge or bidder where that is known.
    gain : ndarray
        The slope of the objective as that one row is loosened.
    loss : ndarray
        Its cost per unit of tightening, and infinite if the row cannot be tightened.
    price : ndarray
        The expected shadow price: the mean of one optimal dual. It lies between those two.
    rent : ndarray
        The price times the bound, in money.
    binding : ndarray
        The probability that the price is not zero.
    samples : int or None
        How many profiles were drawn, if `price` is an estimate.
    stderr : ndarray or None
        The standard error of `price`, if that is an estimate.
    gain_stderr : ndarray or None
        Likewise of `gain`.
    loss_stderr : ndarray or None
        Likewise of `loss`.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]  # the names, with the edge or bidder where that is known
    price: Floats
    rent: Floats
    binding: Floats
    stderr: Floats | None
    samples: int | None
    gain: Floats
    loss: Floats
    gain_stderr: Floats | None = None
    loss_stderr: Floats | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row per scalar constraint, indexed by `names`.

        Returns
        -------
        pandas.DataFrame
            With a column for each array that is not None.
        """
        import pandas as pd

        columns = {
            name: array for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="constraint"))

    def scaled(self, factor: float) -> ExpectedPrices:
        """The prices of an objective that is `factor` times as large.

        :meta private:
        """
        money = {
            n: a for n, a in vars(self).items() if isinstance(a, np.ndarray) and n != "binding"
        }
        return replace(self, **{name: factor * array for name, array in money.items()})  # type: ignore[arg-type]

    def _summary(self) -> Summary:
        columns, notes = gain_columns(self.gain, self.loss)
        title = "What each constraint is worth"
        if self.gain_stderr is not None and self.loss_stderr is not None:
            title += ", estimated from sampled profiles"
            gain, *loss = columns.items()
            errors = np.where(differ(self.gain, self.loss), self.loss_stderr.astype(object), "")
            loss += [("its error", errors)] * len(loss)
            columns = dict([gain, ("standard error", self.gain_stderr), *loss])
        price = "expected price" if self.stderr is None else "estimated price"
        columns |= {price: self.price, "probability of a price": self.binding}
        rows = list(zip(self.labels, *columns.values(), strict=True))
        table = Table(["constraint", *columns], [rows[k] for k in by_gain(self.gain, self.loss)])
        return Summary(title, tables=[table], notes=[_ONE_AT_A_TIME, *notes])


def differ(gain: Floats, loss: Floats) -> Bools:
    return np.asarray(~np.isclose(gain, loss, rtol=SOLVER_ZERO, atol=0, equal_nan=True))


def by_gain(gain: Floats, loss: Floats) -> Ints:
    """The order in which to show the constraints."""
    with np.errstate(over="ignore"):  # single precision keeps rounding from breaking ties
        return np.lexsort((-loss.astype(np.float32), -gain.astype(np.float32)))


def gain_columns(gain: Floats, loss: Floats) -> tuple[dict[str, Any], list[str]]:
    """The gain and, where it differs, the loss; and the notes that they need."""
    columns, apart = {"gain if loosened": gain}, differ(gain, loss)
    if apart.any():
        columns["loss if tightened"] = np.where(apart, loss.astype(object), "")
    notes = {
        _NOT_UNIQUE: (apart & (gain < loss)).any(),
        "An infinite slope means that no allocation would be left.": np.isinf([gain, loss]).any(),
        "A negative gain belongs to an equality: requiring one more costs that much.": (
            gain < 0
        ).any(),
        "A dash is a slope that was not found in time, so it may not be unique.": np.isnan(
            [gain, loss]
        ).any(),
    }
    return columns, [note for note, applies in notes.items() if applies]


def expected_prices(rule: Rule, labels: Mapping[str, str], max_seconds: float) -> ExpectedPrices:
    """Over all profiles if that takes at most `max_seconds`, and else over a sample."""
    if parts := parts_of(rule):
        arrays, samples = _by_blocks(parts, rule.maximiser.form, max_seconds)
    else:
        arrays, samples = _means(rule, max_seconds)
    return by_rent(rule.maximiser.form, labels, arrays, samples)


def _by_blocks(
    parts: list[Part], form: ConeForm, max_seconds: float
) -> tuple[dict[str, Floats], int | None]:
    """The error of an entry is 0 if its own block is exact. The samples are the fewest of any."""
    arrays: dict[str, Floats] = defaultdict(lambda: np.zeros(form.price_map.shape[0]))
    counts = []
    for part in track(parts, len(parts), "Pricing"):
        own, samples = _means(part.rule, max_seconds / len(parts), len(parts))
        counts += [samples] if samples else []
        for name, array in own.items():
            arrays[name][part.entries] = array
    return arrays, min(counts, default=None)


def _means(rule: Rule, max_seconds: float, among: int = 1) -> tuple[dict[str, Floats], int | None]:
    """The arrays by entry, and any samples. So many rules share the time for sampling."""
    ranked, rule = rule, for_other_bounds(rule)
    maximiser, form = rule.maximiser, rule.maximiser.form
    ranger, reading = Ranger(maximiser, among * rule.weight_vectors), 5e-8 * sum(form.A.shape)
    ranging = ranger.seconds(next(weighted_profiles(rule, _TRIAL_PROFILES))[0])
    by_ranks = gains_seconds(ranked) <= max_seconds
    if by_ranks:  # then only the price, which nobody acts on, would gain by a long sweep
        max_seconds = min(max_seconds, limits.EXACT_PRICES_SECONDS)
    samples = ranged = None
    if rule.weight_vectors > float(
        max_seconds / (maximiser.effort.sweep_seconds + reading + ranging)
    ):
        samples = affordable_samples(maximiser, limits.SAMPLED_PRICES_SECONDS / among, reading)
        most = max(int(limits.SAMPLED_GAINS_SECONDS / among / ranging), _FEWEST_SAMPLES)
        ranged = 0 if by_ranks else min(samples, most)

    rows, count = (form.price_map != 0).astype(float), form.price_map.shape[0]
    sums, (rent, binding), done = np.zeros((3, 5, count)), np.zeros((2, count)), 0
    infinite = np.zeros((2, count))  # whether a row can move does not depend on the profile
    for weights, f in weighted_profiles(rule, samples):
        x, z = maximiser.solve(weights)
        shares = maximiser.checker.price_shares(weights, x, z)
        sums[0] += moments(f, form.price_map @ z.T)
        rent += rows @ (form.b * (f @ z))
        binding += (rows @ shares.T > 10 * maximiser.tolerance) @ f
        if (part := slice(len(f) if ranged is None else max(ranged - done, 0))).stop:
            for side, ends in enumerate(ranger.ranges(weights[part], x[part], z[part])):
                if (endless := np.isinf(ends)).any():
                    infinite[side] += np.where(endless, ends, 0).sum(axis=0)
                    ends[endless] = 0
                sums[1 + side] += moments(f[part], ends.T)
        done += len(f)
    price, stderr = mean_and_stderr(sums[0], samples or 2)
    arrays = {"price": price, "rent": rent / sums[0, 0], "binding": binding / sums[0, 0]}
    arrays |= {"stderr": stderr} if samples else {}
    if ranged == 0:
        return arrays | _named(gains_by_ranks(ranked)), samples
    means, errors = np.swapaxes([mean_and_stderr(side, ranged or 2) for side in sums[1:]], 0, 1)
    arrays |= {"gain_stderr": errors[0], "loss_stderr": errors[1]} if samples else {}
    return arrays | _named(means + infinite), samples


def _named(ends: Floats) -> dict[str, Floats]:
    return {"gain": ends[0], "loss": ends[1]}


def summed_prices(
    form: ConeForm, z: Floats, f: Floats, nonzero: Bools, ends: Floats, labels: Mapping[str, str]
) -> ExpectedPrices:
    """Σ_v ψ(v), from multipliers z that include the probabilities f, and which are not 0."""
    rows, total = (form.price_map != 0).astype(float), z.sum(axis=0)
    arrays = {"price": form.price_map @ total, "rent": rows @ (form.b * total)}
    arrays |= {"binding": (rows @ nonzero.T > 0) @ f}
    return by_rent(form, labels, arrays | _named(ends), None)


def by_rent(
    form: ConeForm, labels: Mapping[str, str], arrays: Mapping[str, Floats], samples: int | None
) -> ExpectedPrices:
    """Name the entries of the arrays, and sort them."""
    known = [price.known for price in form.named.values() for _ in range(price.matrix.shape[0])]
    arrays = {name: np.where(known, array, np.nan) for name, array in arrays.items()}
    order = np.lexsort(-np.abs([arrays["price"], arrays["rent"]]))
    entries = form.entry_names
    names = tuple(entries[k] for k in order)
    ordered = {"stderr": None} | {name: array[order] for name, array in arrays.items()}
    return ExpectedPrices(names, tuple(labels.get(n, n) for n in names), samples=samples, **ordered)  # type: ignore[arg-type]


def weighted_profiles(
    rule: Rule, samples: int | None, seed: int = 0, label: str = "Pricing"
) -> Iterator[tuple[Floats, Floats]]:
    """Batches of all weights with their probabilities, or of a sample with its own weights."""
    maximiser = rule.maximiser
    if samples is None:
        grid = Grid(rule)
        for chunk in track(grid.chunks, len(grid.chunks), label):
            weights, f = grid.chunk_weights(chunk), np.outer(*grid.chunk_probabilities(chunk))
            for part in batches(maximiser, f.size, with_rows=True):
                yield weights[part], f.ravel()[part]
        return
    mixture, random = Mixture(rule.bidders, maximiser.downward_closed), np.random.default_rng(seed)
    parts = list(batches(maximiser, samples, with_rows=True))
    for part in track(parts, len(parts), label):
        levels, weight = mixture.draw(random, len(range(samples)[part]))
        yield mixture.weights[levels], weight


def mean_prices(rule: Rule) -> Floats:
    """Of one optimal dual at each profile, exactly. A supergradient of the objective."""
    rule = priced(rule)
    maximiser = rule.maximiser
    z = sum(f @ maximiser.solve(weights)[1] for weights, f in weighted_profiles(rule, None))
    return np.asarray(maximiser.form.price_map @ z)


def row_sizes(maximiser: Maximiser) -> Floats:
    """By entry of the named constraints, the size of its terms; 0 if it has no finite bound."""
    form = maximiser.form
    sizes = np.maximum(np.abs(form.b), maximiser.checker.levels)
    prices = abs(form.price_map)
    norms = (prices * prices).sum(axis=1)
    return np.asarray(prices @ np.where(sizes > 0, sizes, 1) / np.where(norms > 0, norms, 1))
