"""Domains whose own variables have a cost: the usual maximisers, with the bill as one more bidder.

The bill is the cost above a floor. The floor lies below the least cost, so t ≥ 0 never binds and
takes no share of the prices.

A solver is only accurate in the right units, and those depend on the weights: under a ≤ 10⁶
and the cost a², a weight of 6 uses 10⁻¹¹ of the bill's range. So the bill also has a cap,
which shrinks the domain and with it every unit. The caps form a ladder, and each profile moves to
the rung that fits it. A cap that does not bind leaves the optimum as it is. A linear form is less
sensitive: it borrows the units of one rung, and does without the cap.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kkt_auction.cones.cost import billed
from kkt_auction.cones.form import ConeForm
from kkt_auction.cones.residuals import Judge
from kkt_auction.cones.scaling import power_of_two, scaled
from kkt_auction.solvers.base import OUR_LIMIT, Maximiser
from kkt_auction.solvers.choose import choose_maximiser
from kkt_auction.solvers.clarabel import ConeProgram
from kkt_auction.solvers.curves import Curves, Stairs
from kkt_auction.solvers.highs import LinearProgram
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.errors import AuctionError, InputError, SolverError

_MARGIN = {False: 2.0**-10, True: 2.0**-6}  # of the bill's range, by whether there are cones
_HEADROOM = 8.0  # the first cap, as a multiple of the cost at natural sizes
_STEP = 2.0**8  # from one cap to the next
_ROOMY = 4 * _STEP  # a cap this many times what is at stake is too large
_VAST = 2.0**14  # the same where nothing is sold, which a steep cost explains as well
_NEARLY = 0.9  # of a cap: a larger bill may have been held down by it
_UNSOLD = 1e-8  # of what the bidders could pay: a smaller sale is a solver's noise
_PENALTY_ROUNDS = 10  # a benefit such as √a is slow to let go of an abstainer
_RUNGS = 48  # in either direction; exponential costs take many
_LINEAR_LEEWAY = 2  # rungs; a linear solver is exact in units that are this far out
_BLANK_RUNGS = 10  # without a sale, after which there is taken to be none
_FINER_RUNGS = 4  # below the typical one; that is 10⁻⁹ of the typical stake


class _Rung(NamedTuple):
    maximiser: Maximiser
    least: float  # cost
    margin: float  # the bill at that cost
    span: float  # from there to the cap


class Costly(Maximiser):
    """Maximises w·a − own·y. Its x and z are those of the form as it was written."""

    def __init__(self, form: ConeForm, own: Floats, domain_is_linear: bool) -> None:
        self._domain_is_linear = domain_is_linear
        free = choose_maximiser(form.relaxed())
        self.n, self.form = form.n, replace(form, b=free.form.b)
        self.judge, self._own = Judge(self.form, costs=own), own
        least, self._units = _least_cost(free, own)
        self.scaling = scaled(free.judge.meant, self._units)
        span = float(power_of_two(np.abs(own) @ self._units[self.n :]))
        self.curved = bool(form.cones) and not form.integer.any()
        first = (
            self._capped(least, _HEADROOM * span)
            if self.curved
            else self._free(least, span, self._units)
        )
        self._rungs: dict[int, _Rung | None] = {0: first}
        self._start, self._first, inner = 0, first, first.maximiser
        self.threaded, self.tolerance = inner.threaded, inner.tolerance
        self.no_multipliers = inner.no_multipliers

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._first.maximiser.method

    @property
    def seconds(self) -> float:  # type: ignore[override]
        return self._first.maximiser.seconds

    @property
    def sweep_seconds(self) -> float:
        return self._first.maximiser.sweep_seconds

    @property
    def search_seconds(self) -> float:
        return self._first.maximiser.search_seconds

    @property
    def batch(self) -> int:
        return self._first.maximiser.batch

    @property
    def unit(self) -> Floats:
        return self.scaling.unit

    @property
    def least_units(self) -> Floats:
        return self._first.maximiser.least_units[:-1]

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        weights = _with_bill(weights)
        x, z = self._first.maximiser.solve(weights)
        self._require_bill(x)
        if self.curved:
            self._climb(weights, x, z)
            self._descend(weights, x, z)
        return self._unbilled(x), np.delete(z, self._bill_rows(z), axis=1)

    def allocate(self, weights: Floats) -> Floats:
        return self.allocate_at_cost(weights)[0]

    def allocate_at_cost(self, weights: Floats) -> tuple[Floats, Floats]:
        if self.form.cones:
            x = self.solve(weights)[0]
            return x[:, : self.n], self.judge.cost(x)
        first = self._first
        x = first.maximiser.allocate(_with_bill(weights))
        self._require_bill(x)
        return x[:, :-1], x[:, -1] - first.margin + first.least

    def draw(self, weights: Floats, random: np.random.Generator) -> Floats:
        return self._unbilled(self._first.maximiser.draw(_with_bill(weights), random))

    def suited(self, highest: Floats, typical: Floats) -> Maximiser:
        """Its twin that starts on the rung of typical weights, and is judged in its sizes."""
        if self.form.integer.any():
            return self
        number = self._first_sale(highest)
        if self.curved:
            number = self._settled(number, typical)
        elif number > -_LINEAR_LEEWAY:
            return self
        rung = self._rungs[number]
        assert rung is not None
        twin, inner = copy(self), rung.maximiser
        sizes, units = self._unbilled(np.stack([inner.judge.yardstick.sizes, inner.scaling.units]))
        twin.judge = Judge(self.form, sizes=sizes, costs=self._own) if number else self.judge
        twin.scaling = scaled(self.judge.meant, units)
        first = rung if self.curved else self._free(rung.least, rung.span, units)
        vars(twin).update(_start=number, _first=first)
        return twin

    def through(self, change: Callable[[Maximiser], Maximiser]) -> Costly:
        """The same linear domain, with a changed maximiser for its bidders and its bill."""
        twin = copy(self)
        inner = change(self._first.maximiser)
        vars(twin).update(_first=self._first._replace(maximiser=inner), tolerance=inner.tolerance)
        return twin

    def deter(self, weights: Floats) -> Floats:
        if not np.isneginf(weights).any():
            return weights
        return self._first.maximiser.deter(_with_bill(weights))[:, :-1]

    def curves(self, weights: Floats, finite: Floats) -> Curves:
        if self.curved:
            return super().curves(weights, finite)
        curves = self._first.maximiser.curves(_with_bill(weights), _with_bill(finite))
        share, low, high = curves.here
        ends = (None if end is None else end[:, :-1] for end in (low, high))
        return replace(curves, here=Stairs(share[:, :-1], *ends))

    def _free(self, least: float, span: float, units: Floats) -> _Rung:
        margin = _MARGIN[bool(self.form.cones)] * span
        form = billed(self.form, self._own, least - margin, np.inf)
        return _Rung(choose_maximiser(form, np.insert(units, self.n, span)), least, margin, span)

    def _capped(self, least: float, span: float) -> _Rung:
        margin = _MARGIN[bool(self.form.cones)] * span
        inner = choose_maximiser(billed(self.form, self._own, least - margin, margin + span))
        if self._domain_is_linear:  # then no other share hangs on what an abstainer is left with
            inner.penalty_rounds = max(inner.penalty_rounds, _PENALTY_ROUNDS)
        return _Rung(inner, least, margin, span)

    def _rung(self, number: int) -> _Rung | None:
        """Higher numbers have higher caps. None where the numbers defeat us."""
        if number not in self._rungs and abs(number) <= _RUNGS:
            before, found = self._rung(number - (1 if number > 0 else -1)), None
            with suppress(AuctionError):
                if before is not None and number > 0:
                    found = self._capped(before.least, before.span * _STEP)
                elif before is not None:  # a smaller margin needs the least cost more exactly
                    x = before.maximiser.solve(_with_bill(np.zeros((1, self.n))))[0]
                    found = self._capped(self.judge.cost(self._unbilled(x))[0], before.span / _STEP)
            self._rungs[number] = found
        return self._rungs.get(number)

    def _first_sale(self, highest: Floats) -> int:
        """The rung that shows what the highest weights buy, or 0 if none shows a sale."""
        weights, number, blank = _with_bill(highest[None]), 0, 0
        while blank < _BLANK_RUNGS and (found := self._tried(number, weights)):
            rung, x, _ = found
            sold, hoped, terms = self._stakes(rung, weights, x)
            if max(sold[0], terms[0]) * _ROOMY >= rung.span:
                return number
            number, blank = number - 1, blank + int(sold[0] <= _UNSOLD * hoped[0])
        return 0

    def _settled(self, number: int, typical: Floats) -> int:
        """From that rung down, the first that fits these weights. Far below, none may."""
        weights = _with_bill(typical[None])
        for lower in range(number, number - _BLANK_RUNGS, -1):
            if not (found := self._tried(lower, weights)):
                break
            if not self._is_lost(found[0], weights, found[1])[0]:
                return lower
        return number

    def _tried(self, number: int, weights: Floats) -> tuple[_Rung, Floats, Floats] | None:
        with suppress(SolverError):
            if rung := self._rung(number):
                return rung, *rung.maximiser.solve(weights)
        return None

    def _climb(self, weights: Floats, x: Floats, z: Floats) -> None:
        rows, number = np.flatnonzero(self._is_capped(self._first, x)), self._start
        while len(rows):
            if (rung := self._rung(number := number + 1)) is None:
                raise SolverError(f"We found no units for a cost this large. {OUR_LIMIT}")
            x[rows], z[rows] = rung.maximiser.solve(weights[rows])
            rows = rows[self._is_capped(rung, x[rows])]

    def _descend(self, weights: Floats, x: Floats, z: Floats) -> None:
        rung, rows = self._first, np.arange(len(weights))
        for number in range(self._start - 1, self._start - 1 - _FINER_RUNGS, -1):
            if not len(rows := rows[self._is_lost(rung, weights[rows], x[rows])]):
                return
            if not (found := self._tried(number, weights[rows])):
                # The answers stand, if they are as exact as any in a domain of this size.
                stakes = np.max(self._stakes(rung, weights[rows], x[rows]), axis=0)
                if (stakes * _VAST < rung.span).any():
                    raise SolverError(f"We found no units for a cost this small. {OUR_LIMIT}")
                return
            rung, finer_x, finer_z = found
            fits = ~self._is_capped(rung, finer_x) & (finer_x[:, self.n] > rung.margin / 2)
            rows = rows[fits]
            x[rows], z[rows] = finer_x[fits], finer_z[fits]

    def _is_capped(self, rung: _Rung, x: Floats) -> Bools:
        return x[:, self.n] > rung.margin + _NEARLY * rung.span

    def _is_lost(self, rung: _Rung, weights: Floats, x: Floats) -> Bools:
        """Is what is at stake far below the cap? If nothing is sold, what might be is at stake."""
        sold, hoped, terms = self._stakes(rung, weights, x)
        stake = np.where(sold > _UNSOLD * hoped, sold, hoped * _VAST / _ROOMY)
        return np.asarray((stake > 0) & (np.maximum(stake, terms) * _ROOMY < rung.span))

    def _stakes(self, rung: _Rung, weights: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
        """What is sold, what might be, and the size of the cost's terms."""
        n = self.n
        worth = weights[:, :n] * rung.maximiser.least_units[:n]
        hopeful = (worth > 0).any(axis=1)
        return (
            np.abs(weights[:, :n] * x[:, :n]).sum(axis=1),
            np.where(hopeful, np.maximum(worth, 0).sum(axis=1), -worth.max(axis=1)),
            np.abs(x[:, n + 1 :] * self._own).sum(axis=1),
        )

    def _require_bill(self, x: Floats) -> None:
        if (x[:, self.n] < self._first.margin / 2).any():
            raise SolverError(f"We could not find the least that the cost can be. {OUR_LIMIT}")

    def _unbilled(self, x: Floats) -> Floats:
        return np.delete(x, self.n, axis=1)

    def _bill_rows(self, z: Floats) -> Ints:
        return self.form.linear_rows + np.arange(z.shape[1] - len(self.form.b))


def _with_bill(weights: Floats) -> Floats:
    return np.hstack([weights, -np.ones((len(weights), 1))])


def _least_cost(free: Maximiser, own: Floats) -> tuple[float, Floats]:
    """Unchecked, and a unit for each variable that is large enough for that point too."""
    form, n = free.judge.meant, free.n
    # The units were measured with no cost, which left those of its cones to a guess.
    guessed = np.isin(np.arange(form.width), form.A[form.linear_rows :].indices)
    guessed[:n] = False
    units = np.where(guessed, free.judge.yardstick.sizes, free.scaling.units)
    scaling = scaled(form, units, trim=False)
    gains = -np.append(np.zeros(n), own) * scaling.units
    gains /= np.abs(gains).max()
    if free.form.cones:
        (status,), (x,), _ = ConeProgram(scaling.form).maximise(gains[None])
        endless = "DualInfeasible" in status
    else:
        program = LinearProgram(scaling.form)
        status = program.maximise(gains)
        x, endless = program.solution()[0], "Unbounded" in status
    if endless:
        raise InputError(
            "The cost has no lower limit: one of its variables can grow for ever. "
            "Bound that variable."
        )
    x = np.nan_to_num(x) * scaling.units
    return float(own @ x[n:]), np.maximum(scaling.units, np.abs(x) * (gains != 0))
