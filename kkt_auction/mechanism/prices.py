"""Compute and present the expected shadow prices of the domain's constraints.

The objective is E V, where the optimal value V at a profile is concave in the constraints' bounds.
So the *gain* from loosening one row is the mean of its lowest optimal price, and the *loss* from
tightening it is the mean of its highest.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kkt_auction.cones.form import ConeForm
from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.gains import price_means
from kkt_auction.mechanism.rule import Rule, priced
from kkt_auction.solvers.base import Maximiser
from kkt_auction.support.arrays import Bools, Floats, Immutable, Ints
from kkt_auction.support.errors import advice
from kkt_auction.support.rendering import Summarised, Summary, Table
from kkt_auction.support.tolerances import SOLVER_ZERO

if TYPE_CHECKING:
    import pandas as pd

_NOT_UNIQUE = (
    "Where a loss is shown, the multipliers are not unique: tightening costs more than loosening "
    "gains, and any price between the two is a valid dual."
)
_ONE_AT_A_TIME = (
    "Each is a slope for that row alone. Gains do not add; `plan` weighs rows together."
)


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
    _alpha: float = 0.0  # of the objective that these are the slopes of

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row per scalar constraint, indexed by `names`.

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
        return Summary(
            title, tables=[table], notes=[_ONE_AT_A_TIME, *notes, *virtual_money(self._alpha)]
        )


def virtual_money(alpha: float) -> list[str]:
    """Return the note that goes with printed prices, or none at α = 0, where they are money."""
    if alpha <= 0:
        return []
    way = advice(python="problem.replace(alpha=0)", command_line="--alpha 0")
    return [
        f"At α = {alpha:g}, prices are in virtual money, as the weights are, and are not market "
        f"prices. For market prices, solve at α = 0, with {way}."
    ]


def scaled_prices(prices: ExpectedPrices, factor: float) -> ExpectedPrices:
    """Return the prices of an objective that is `factor` times as large."""
    money = {n: a for n, a in vars(prices).items() if isinstance(a, np.ndarray) and n != "binding"}
    return replace(prices, **{name: factor * array for name, array in money.items()})  # type: ignore[arg-type]


def differ(gain: Floats, loss: Floats) -> Bools:
    """Mark the constraints whose gain and loss differ by more than the solver's tolerance."""
    return np.asarray(~np.isclose(gain, loss, rtol=SOLVER_ZERO, atol=0, equal_nan=True))


def by_gain(gain: Floats, loss: Floats) -> Ints:
    """Return the indices that sort the constraints by falling gain, and then by falling loss."""
    with np.errstate(over="ignore"):  # single precision keeps rounding from breaking ties
        return np.lexsort((-loss.astype(np.float32), -gain.astype(np.float32)))


def gain_columns(gain: Floats, loss: Floats) -> tuple[dict[str, Any], list[str]]:
    """Build the columns of gains and losses for a printed table, and the footnotes that they need.

    A loss is shown only where it differs from the gain.
    """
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
    """Compute the expected price, gain and loss of each scalar constraint under a rule.

    They are exact if enumeration takes at most `max_seconds`. Otherwise they are estimated from a
    sample, apart from any gains and losses that have a formula.
    """
    prices = by_rent(rule.maximiser.form, labels, *price_means(rule, max_seconds))
    return at_alpha(prices, rule.alpha)


def at_alpha(prices: ExpectedPrices, alpha: float) -> ExpectedPrices:
    """Record the α of the objective, so that the printed prices say what money they are in."""
    return replace(prices, _alpha=alpha)


def summed_prices(
    form: ConeForm, z: Floats, f: Floats, nonzero: Bools, ends: Floats, labels: Mapping[str, str]
) -> ExpectedPrices:
    """Build the `ExpectedPrices` from multipliers that are already known at every profile.

    `z` has shape (profiles, rows) and is already multiplied by the profiles' probabilities `f`, so
    its sum is the expectation. `nonzero` marks the multipliers that count as binding, and `ends`
    holds the gains and the losses.
    """
    rows, total = (form.price_map != 0).astype(float), z.sum(axis=0)
    arrays = {"price": form.price_map @ total, "rent": rows @ (form.b * total)}
    arrays |= {"binding": (rows @ nonzero.T > 0) @ f}
    return by_rent(form, labels, arrays | {"gain": ends[0], "loss": ends[1]}, None)


def by_rent(
    form: ConeForm, labels: Mapping[str, str], arrays: Mapping[str, Floats], samples: int | None
) -> ExpectedPrices:
    """Build the `ExpectedPrices` from its arrays, sorted by falling absolute rent and then price.

    The arrays come in the order of `form.entry_names`. A constraint whose price cannot be recovered
    from the multipliers gets NaN.
    """
    known = [price.known for price in form.named.values() for _ in range(price.matrix.shape[0])]
    arrays = {name: np.where(known, array, np.nan) for name, array in arrays.items()}
    order = np.lexsort(-np.abs([arrays["price"], arrays["rent"]]))
    entries = form.entry_names
    names = tuple(entries[k] for k in order)
    ordered = {"stderr": None} | {name: array[order] for name, array in arrays.items()}
    return ExpectedPrices(names, tuple(labels.get(n, n) for n in names), samples=samples, **ordered)  # type: ignore[arg-type]


def mean_prices(rule: Rule) -> Floats:
    """Compute the expected price of each scalar constraint, by enumerating the profiles.

    One optimal dual is taken at each profile, so the result is a supergradient of the objective
    with respect to the bounds.
    """
    rule = priced(rule)
    maximiser = rule.maximiser
    z = sum(f @ maximiser.solve(weights)[1] for weights, f in AllProfiles(rule).batches("Pricing"))
    return np.asarray(maximiser.form.price_map @ z)


def row_sizes(maximiser: Maximiser) -> Floats:
    """Estimate a scale for the bound of each scalar constraint, in that constraint's own units.

    It is the size of the terms in the constraint's compiled rows, or 0 if it has no finite bound.
    """
    form = maximiser.form
    sizes = np.maximum(np.abs(form.b), maximiser.checker.levels)
    prices = abs(form.price_map)
    norms = (prices * prices).sum(axis=1)
    return np.asarray(prices @ np.where(sizes > 0, sizes, 1) / np.where(norms > 0, norms, 1))
