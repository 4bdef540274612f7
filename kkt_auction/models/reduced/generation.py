"""Dantzig–Wolfe column generation with dual smoothing. A column is one ironed rule.

    bound(z) = max over truthful auctions of  gains·u − z·(A u − b)

The duals z of the restricted master program (`rmp`) oscillate, so we price at a point between them
and the z of the best bound so far (Wentges, 1997). The smoothing factor is adapted by the
subgradient there (Pessoa and others, 2018).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from kkt_auction.models.reduced.master import Master, MasterSolution
from kkt_auction.models.reduced.pricing import Column, Weights, best_column
from kkt_auction.models.reduced.program import ReducedProgram
from kkt_auction.support.arrays import Floats, counted, dot
from kkt_auction.support.errors import InfeasibleError, SolverError
from kkt_auction.support.tolerances import CANCELLED, SCALE_FLOOR, SOLVER_ERROR, SOLVER_ZERO
from kkt_auction.support.work import progress

_SLACK = 1e-10  # the infeasibility that phase one may leave, in the master's units
_FIRST_SMOOTHING, _MOST_SMOOTHING, _ADAPT = 0.7, 0.999, 0.1
_PATIENCE = 60  # rounds, and one more for each row, within which the gap must narrow
_NARROWER = 0.99
_SPARE_RULES = 50  # kept in the master, beyond three for each row with a price
_UNLIKELY = 1e-18  # a rule with less probability is left out of the lottery
_TINY = 1e-9  # the master's unit for the objective is at least this share of its usual size


@dataclass(frozen=True, eq=False)
class Optimum:
    """The result of column generation: a lottery over rules, and multipliers that bound it.

    `columns` are the rules and `chances` their probabilities. `point` is the lottery's (u, y), and
    z holds the multipliers of the form's rows.
    """

    columns: tuple[Column, ...]
    chances: Floats
    point: Floats
    z: Floats
    rounds: int
    spans: Floats  # by column, a change of A u that the lottery could make in either direction


class _Candidate(NamedTuple):
    """A column of the master: its gain, its A u, and how to make its rule."""

    coefficients: Callable[[], Floats]  # rules are large, so they are made again when needed
    gain: float
    image: Floats


def coefficients_at(program: ReducedProgram, z: Floats, phase_one: bool = False) -> Floats:
    """The Lagrangian's coefficients on u, at the multipliers z."""
    return np.asarray((0 if phase_one else program.u_gains) - z @ program.loads)


def bound_at(program: ReducedProgram, z: Floats, column: Column, phase_one: bool = False) -> float:
    """The Lagrangian upper bound at the multipliers z, given the best `column` for them."""
    return column.value + float(z @ program.form.b) + (0 if phase_one else program.constant)


def objective_scale(program: ReducedProgram, u: Floats, value: float, z: Floats) -> float:
    """The size of the objective by which a duality gap is divided.

    It is the objective's magnitude, or a small share of the Lagrangian's terms at u if that is
    more.
    """
    terms = np.abs(program.u_gains) + np.abs(z @ program.loads)
    return max(abs(value), SCALE_FLOOR * max(dot(terms, np.abs(u)), program.typical)) or 1.0


@dataclass(frozen=True, eq=False)
class SearchSettings:
    """The master's solver and options, and when to stop. `deadline` is on the monotonic clock."""

    master: type[Master]
    options: Mapping[str, Any]
    max_rounds: int
    deadline: float

    def limit_reached(self, rounds: int) -> str | None:
        """The argument that ends the search after this many rounds, if one does."""
        if rounds >= self.max_rounds:
            return "max_rounds"
        return "time_limit" if monotonic() >= self.deadline else None


def optimise(program: ReducedProgram, gap: float, settings: SearchSettings) -> Optimum:
    """Find the best lottery by column generation: first a feasible one, and then the optimum.

    The search ends at the relative `gap`, or earlier if a limit or rounding stops it.
    """
    with progress(hold=True) as show:
        search = _ColumnGeneration(program, settings, show)
        search.find_feasible()
        return search.optimum(gap)


def unconstrained(program: ReducedProgram) -> Optimum:
    """The problem's usual optimum as a lottery over one rule, if it meets all the constraints."""
    groups, rule = program.groups, program.groups.rule
    virtual = groups.flat([b.virtual for b in rule.bidders]) - groups.spread(rule.cost.per_unit)
    weights = Weights(groups, rule.maximiser, virtual, groups.flat([b.net for b in rule.bidders]))
    u = weights.point(groups.values)
    column = Column(weights, u, dot(program.gains, u), 1.0)
    z = np.zeros(len(program.form.b))
    return Optimum((column,), np.ones(1), u, z, 0, np.zeros((len(z), 0)))


class _ColumnGeneration:
    """The state of the search: the master program, and the rules that are its columns."""

    def __init__(
        self,
        program: ReducedProgram,
        settings: SearchSettings,
        show: Callable[[str, float, bool], None],
    ) -> None:
        groups = program.groups
        self._program, self._settings, self._show, self._rounds = program, settings, show, 0
        # The first two columns are the usual optimum, and the auction that sells least.
        amount, money, _ = groups.split(groups.units)
        loss = np.concatenate([groups.mass * money / amount, 0 * money, [1]])
        starts = [groups.gains(groups.rule.alpha), -loss]
        columns = [best_column(program, start) for start in starts]
        self._usual = np.abs(columns[0].u)
        gains = np.abs(program.u_gains)
        self._scale = float(gains @ self._usual or gains @ groups.units)
        self._master = settings.master(program, self._scale, settings.options)
        self._candidates: list[_Candidate] = []
        for start, column in zip(starts, columns, strict=True):
            self._add(self._candidate(start.copy, column))

    def find_feasible(self) -> None:
        """Phase one: add rules until a lottery meets the constraints, or prove that none can."""
        deepest = self._master.deepest

        def is_decided(rmp: MasterSolution, bound: float) -> bool:
            return rmp.value >= deepest / 2 - _SLACK / 100 or bound < -_SLACK

        rmp, z, bound = self._generate(is_decided, None)
        if bound < -_SLACK:
            raise InfeasibleError(_conflict_message(self._program, z))
        allowed = self._program.groups.rule.maximiser.tolerance if deepest else 10 * _SLACK
        if rmp.value < -allowed:
            raise SolverError(
                f"After {counted(self._rounds, 'round')} we have neither met the constraints nor "
                "shown that they clash. Loosen them a little, or raise "
                f"{self._settings.limit_reached(self._rounds) or 'max_rounds'}."
            )
        self._master.start_phase_two()

    def optimum(self, gap: float) -> Optimum:
        """Phase two: add rules until the relative gap is closed, and read off the lottery."""
        program = self._program

        def is_close(rmp: MasterSolution, bound: float) -> bool:
            left = (bound - rmp.value) / objective_scale(program, self._usual, rmp.value, rmp.z)
            done = np.log(min(max(left, gap), 1)) / np.log(gap)
            self._show(f"Round {self._rounds:,}, relative gap {left:.1e}", done, True)
            return bool(left <= gap)

        on_y, on_rays = program.gains[program.size :], program.u_gains @ program.rays
        bounded = not on_y.any() and (on_rays <= 0).all()
        rmp, z, bound = self._generate(is_close, np.zeros(len(program.form.b)) if bounded else None)
        # Prefer the master's own multipliers to the smoothed ones, if their bound is as good.
        if self._priced(rmp.z)[1] <= bound + CANCELLED * abs(bound):
            z = rmp.z
        rmp = self._master.basic_solution(rmp)
        used = np.argsort(-rmp.chances, kind="stable")[: np.count_nonzero(rmp.chances > _UNLIKELY)]
        columns = tuple(best_column(program, self._candidates[k].coefficients()) for k in used)
        chances = rmp.chances[used] / rmp.chances[used].sum()
        u = chances @ np.array([column.u for column in columns]) + program.rays @ rmp.rays
        images = np.array([self._candidates[k].image for k in used[chances > SOLVER_ERROR]]).T
        swaps = images[:, 1:] - images[:, :1]
        swaps[np.abs(swaps) <= SOLVER_ZERO * np.abs(images[:, :1])] = 0
        spans = np.hstack(
            [swaps, (program.loads @ program.rays[:, rmp.rays > SOLVER_ERROR]).toarray()]
        )
        return Optimum(columns, chances, np.append(u, rmp.own), z, self._rounds, spans)

    def _generate(
        self, is_done: Callable[[MasterSolution, float], bool], centre: Floats | None
    ) -> tuple[MasterSolution, Floats, float]:
        """Alternate between solving the master and pricing a new rule, until `is_done` or a stall.

        Returns the master's last solution, the multipliers with the best bound, and that bound.
        `centre` is the first point towards which the master's multipliers are smoothed.
        """
        program, phase_one = self._program, self._master.phase_one
        bound = np.inf if centre is None else self._priced(centre)[1]
        smoothing, mispricings, narrowest, deadline = _FIRST_SMOOTHING, 0, np.inf, np.inf
        rmp, b, stopped = self._master.solve(), program.form.b, self._settings.limit_reached
        while not (is_done(rmp, bound) or self._rounds >= deadline or stopped(self._rounds)):
            self._rounds += 1
            weight = 0 if centre is None else max(1 - (mispricings + 1) * (1 - smoothing), 0)
            towards = rmp.z - (rmp.z if centre is None else centre)
            candidate, value = self._priced(z := rmp.z - weight * towards)
            if value < bound:
                centre, bound = z, value
                if self._master.rescale(self._size(rmp, bound)):
                    rmp = self._master.solve()
                    continue
            if bound - rmp.value < _NARROWER * narrowest:
                narrowest, deadline = bound - rmp.value, self._rounds + _PATIENCE + len(b)
            slope = b - candidate.image
            if weight and not mispricings:
                falls = slope @ towards < 0
                raised = min(smoothing + _ADAPT * (1 - smoothing), _MOST_SMOOTHING)
                smoothing = max(smoothing - _ADAPT, 0) if falls else raised
            gain = 0 if phase_one else candidate.gain + program.constant
            reduced_cost = gain + rmp.z @ slope - rmp.value
            if reduced_cost > CANCELLED * (abs(gain) + np.abs(rmp.z) @ np.abs(b)):
                self._drop_columns(rmp)
                self._add(candidate)
                rmp, mispricings = self._master.solve(), 0
            elif weight:
                mispricings += 1
            else:
                break
        return rmp, rmp.z if centre is None else centre, bound

    def _size(self, rmp: MasterSolution, bound: float) -> float:
        """The size of the objective's varying part at the optimum. Tight caps can make it tiny."""
        program = self._program
        ends = np.abs(np.array([rmp.value, bound]) - program.constant)
        return float(max(*ends, program.typical, _TINY * self._scale))

    def _priced(self, z: Floats) -> tuple[_Candidate, float]:
        """The best rule at the multipliers z, as a column of the master, and the bound it gives."""
        program, phase_one = self._program, self._master.phase_one
        coefficients = partial(coefficients_at, program, z, phase_one)
        column = best_column(program, coefficients())
        return self._candidate(coefficients, column), bound_at(program, z, column, phase_one)

    def _candidate(self, coefficients: Callable[[], Floats], column: Column) -> _Candidate:
        program = self._program
        gain = dot(program.u_gains, column.u)
        return _Candidate(coefficients, gain, program.loads @ column.u)

    def _add(self, candidate: _Candidate) -> None:
        self._candidates.append(candidate)
        self._master.add(candidate.gain, candidate.image)

    def _drop_columns(self, rmp: MasterSolution) -> None:
        """If the master has many columns, drop unused ones with the worst reduced costs."""
        most = _SPARE_RULES + 3 * np.count_nonzero(rmp.z)
        if len(self._candidates) > most and not self._master.phase_one:
            reduced_costs = np.array([c.gain - rmp.z @ c.image for c in self._candidates])
            best = np.argsort(-reduced_costs)[: 2 * most // 3]
            kept = np.union1d(best, self._master.used(rmp))
            self._candidates = [self._candidates[k] for k in kept]
            self._master.keep(kept)


def _conflict_message(program: ReducedProgram, z: Floats) -> str:
    """Name the constraints in the support of z, a Farkas certificate of infeasibility."""
    form, groups = program.form, program.groups
    sizes = np.abs(z) * (np.abs(form.b) + abs(program.loads) @ groups.units)
    priced, names = sizes > SOLVER_ERROR * sizes.max(), []
    for name, readout in form.named.items():
        if not len(entries := np.flatnonzero(abs(readout.matrix) @ priced)):
            continue
        bidders = groups.first[entries[:4]] if name in program.caps else ()
        who = [repr(groups.rule.names[i]) for i in bidders]
        more = ", …" if len(entries) > len(who) else ""
        names.append(f"the {name} of {', '.join(who)}{more}" if who else repr(name))
    unpaid = "" if program.subsidies else " without subsidies"
    fix = "Loosen or remove one of them." if len(names) > 1 else "Loosen or remove that."
    return (
        f"No truthful auction{unpaid} satisfies {' and '.join(names) or 'the constraints'}. {fix}"
    )
