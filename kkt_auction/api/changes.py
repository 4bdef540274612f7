"""Read the changes that users ask for by name: loosened constraints, and Parameters' values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from kkt_auction.api.entries import Entries
from kkt_auction.api.setting import Setting, market_of, rule_for
from kkt_auction.bidders.caps import CAPS
from kkt_auction.cones.form import entry_name
from kkt_auction.domains import Domain, changes
from kkt_auction.domains.domain import region_of
from kkt_auction.mechanism.expectations import exact_seconds
from kkt_auction.mechanism.prices import row_sizes
from kkt_auction.studies.sweeps import Sweep, sweep
from kkt_auction.support import limits
from kkt_auction.support.arrays import Floats, Ints, Named, as_floats
from kkt_auction.support.errors import InfeasibleError, InputError, suggestion
from kkt_auction.support.tolerances import ROUNDING, SOLVER_ZERO

#: Each constraint whose amounts were labelled with bidders' names, with the axes that were so.
ByName: TypeAlias = Sequence[tuple[str, tuple[int, ...]]]


@dataclass(frozen=True, eq=False)
class Bounds:
    """Numbers the entries of all of a problem's named constraints, for one flat array.

    The domain's constraints come first, and then any budgets and quotas.
    """

    problem: Setting

    @cached_property
    def caps(self) -> dict[str, Floats]:
        names = [name for name in CAPS if name not in self.problem.domain.names]
        return {name: getattr(self.problem, name) for name in names if hasattr(self.problem, name)}

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        named = {**region_of(self.problem.domain).readouts, **self.caps}
        return {name: item.shape for name, item in named.items()}  # type: ignore[attr-defined]

    @cached_property
    def names(self) -> list[str]:
        shapes = self.shapes.items()
        return [
            entry_name(name, k, shape) for name, shape in shapes for k in range(math.prod(shape))
        ]

    @cached_property
    def labels(self) -> list[str]:
        known = market_of(self.problem).labels()
        return [known.get(name, name) for name in self.names]

    @property
    def in_domain(self) -> int:
        """How many of the entries belong to the domain, and not to the caps."""
        return len(self.names) - sum(map(len, self.caps.values()))

    @cached_property
    def _places(self) -> dict[str, Ints]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()], dtype=np.int64)
        parts = zip(self.shapes.items(), np.split(np.arange(len(self.names)), ends), strict=False)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def has(self, key: object) -> bool:
        return isinstance(key, str) and any(
            key in own for own in (self.shapes, self.names, self.labels)
        )

    def places(self, key: Any) -> Ints:
        """The flat indices of a constraint, in its shape, or that of one entry: "capacity[3]"."""
        if not self.has(key):
            raise InputError(f"No constraint is named {key!r}. {suggestion(key, self.shapes)}")
        if key in self.shapes:
            return self._places[key]
        return np.array((self.names if key in self.names else self.labels).index(key))

    def read(
        self, given: Any, what: str, missing: float, finite: bool = True
    ) -> tuple[Floats, ByName]:
        """Turn a dict by constraint into a flat array, with `missing` where it gives nothing.

        Also return the constraints and axes that were given by bidders' names. `what` is the noun
        for one number in error messages.
        """
        if not hasattr(given, "items"):
            raise InputError(
                f"Give a dict of {what}s by the constraints' names; got {type(given).__name__}."
            )
        found, seen = np.full(len(self.names), missing), np.zeros(len(self.names), bool)
        by_name = []
        for key, item in given.items():
            places, about = self.places(key), f"The {what} of {key!r}"
            entries = Entries(
                places.shape, self.problem.names, partial(self._spellings, key), missing
            )
            numbers, axes = entries.read(item, about, finite)
            if numbers.shape not in ((), places.shape):
                wanted = f", or an array of shape {places.shape}" * bool(places.shape)
                raise InputError(f"{about} has shape {numbers.shape}. Give one number{wanted}.")
            if seen[places].any():
                raise InputError(f"{key!r} is named twice, whole or in part. Name each entry once.")
            found[places], seen[places] = numbers, True
            by_name += [(key, axes)] if axes and key not in self.caps else []
        return found, by_name

    def _spellings(self, name: str) -> list[Sequence[str]]:
        """Three lists that name a constraint's entries: by index, as printed, and by the user."""
        places, domain = self._places[name].ravel(), self.problem.domain
        own = dict(zip(domain.names, changes.own_entry_names(domain), strict=True))
        return [
            [self.names[k] for k in places],
            [self.labels[k] for k in places],
            own.get(name, ()),
        ]

    def by_name(self, flat: Floats) -> Named[Floats]:
        return Named({name: flat[places] for name, places in self._places.items()})

    def loosened(self, amounts: Floats, by_bidder: ByName = ()) -> tuple[Domain, dict[str, Floats]]:
        """The domain and the caps, with each entry loosened by its amount."""
        problem, by_name = self.problem, self.by_name(amounts)
        for name, readout in region_of(problem.domain).readouts.items():
            if not readout.known and np.any(by_name[name]):
                raise InputError(f"Constraint {name!r} has no bound to loosen. Write it anew.")
        remembering = changes.ChangedByName(problem.names, {k: by_name[k[0]] for k in by_bidder})
        domain = remembering(changes.loosened(problem.domain, amounts[: self.in_domain]))
        caps: dict[str, Floats] = {name: cap + by_name[name] for name, cap in self.caps.items()}
        for name in (name for name, cap in caps.items() if (cap < 0).any()):
            raise InfeasibleError(f"That would leave negative {name}. Tighten them by less.")
        return domain, caps


def parameters_of(problem: Setting) -> dict[int, Any]:
    """The domain's `cp.Parameter` objects, by their ids in cvxpy."""
    parts = changes.parametrised_parts(problem.domain)
    return {key: parameter for part in parts for key, parameter in part.parameters.items()}


def parameter_id(problem: Setting, key: Any) -> int:
    """The id of one of the domain's Parameters, which `key` gives as the object or by name."""
    import cvxpy as cp

    parameters = parameters_of(problem)
    named = isinstance(key, str)
    found = [
        k
        for k, p in parameters.items()
        if (p.name() == key if named else k == getattr(key, "id", None))
    ]
    if len(found) > 1:
        raise InputError(f"{len(found)} Parameters are named {key!r}. Give the Parameter itself.")
    if isinstance(target := parameters[found[0]] if found else key, cp.CallbackParam):
        raise InputError(
            f"Parameter {target.name()!r} is a CallbackParam, whose value comes from its callback "
            "and cannot be set. Set the Parameters that it reads, or make it a cp.Parameter."
        )
    if not found:
        names = [parameter.name() for parameter in parameters.values()]
        fix = suggestion(key, names) if names else "Write its constraints with a cp.Parameter."
        raise InputError(f"The domain has no Parameter {str(key)!r}. {fix}")
    return found[0]


def with_parameters(problem: Setting, given: Any) -> Domain:
    """The problem's domain at these values, which are given by Parameter or by its name."""
    if not hasattr(given, "items"):
        raise InputError(f"Give a dict of values by Parameter; got {type(given).__name__}.")
    values: dict[int, Any] = {}
    by_name: dict[int, tuple[int, ...]] = {}
    for key, item in given.items():
        parameter = parameters_of(problem)[number := parameter_id(problem, key)]
        if number in values:
            raise InputError(f"Parameter {parameter.name()!r} is given twice. Keep one value.")
        values[number], axes = _parameter_value(parameter, item, problem.names)
        by_name |= {number: axes} if axes else {}
    remembering = changes.ChangedByName(problem.names, axes=by_name)
    return remembering(changes.with_parameters(problem.domain, values))


def _parameter_value(
    parameter: Any, given: Any, bidders: Sequence[str]
) -> tuple[Any, tuple[int, ...]]:
    """A checked copy of the value, and those of its axes that went by the bidders' names."""
    name, shape = parameter.name(), parameter.shape
    about = f"The value of {name!r}"
    axes: tuple[int, ...] = ()
    if sp.issparse(given) and given.ndim == 2:
        value = sp.csc_array(given, copy=True)
        value.data = as_floats(value.data, about, finite=False)
    else:
        entries = Entries(
            shape, bidders, lambda: [[entry_name(name, k, shape) for k in range(parameter.size)]]
        )
        dense = given.toarray() if sp.issparse(given) else given
        value, axes = entries.read(dense, about, finite=False)
    if value.shape not in ((), shape):
        raise InputError(f"{about} has shape {value.shape}. Give it the shape {shape}.")
    return value if value.shape else np.full(shape, value), axes


def sweep_of(
    problem: Setting,
    name: Any,
    given: Any,
    method: str | None,
    optimum: Callable[[bool, dict[Any, float]], float],
) -> Sweep:
    """Check the arguments of `Problem.sweep`, and trace the objective.

    `optimum` solves the changed problem. It is told whether the change sets a Parameter or loosens
    a constraint, and gets the change as a dict.
    """
    bounds, points = Bounds(problem), np.unique(as_floats(given, "The points"))
    if not len(points):
        raise InputError("There are no points to sweep. Give at least one.")
    rule, known = rule_for(problem, method), parameters_of(problem)
    is_parameter = not bounds.has(name) and (
        not isinstance(name, str) or name in [p.name() for p in known.values()]
    )
    if is_parameter:
        parameter = known[key := parameter_id(problem, name)]
        if parameter.size != 1:
            raise InputError(
                f"Parameter {parameter.name()!r} has shape {parameter.shape}, and a sweep moves "
                "one number. Use problem.with_parameters, or write it as a scalar times an array."
            )
        parts = [part for part in changes.parametrised_parts(problem.domain) if key in part.values]
        concave, name = all(part.is_linear_in(key) for part in parts), parameter.name()
        sizes = np.abs(np.append(points, parts[0].values[key]))
        size = float(sizes[np.isfinite(sizes)].max())
    else:
        places, concave = bounds.places(name), True
        size = float(
            np.append(row_sizes(rule.maximiser), np.abs(points).max())[
                np.minimum(places, bounds.in_domain)
            ].max()
        )

    def objective(point: float) -> float:
        return optimum(is_parameter, {parameter if is_parameter else name: point})

    maximiser = rule.maximiser
    noise = None if problem.domain.is_indivisible else SOLVER_ZERO if bounds.caps else ROUNDING
    linear = concave and noise and not maximiser.curved and len(points) > 1
    most = min(limits.SWEEP_POINTS, int(limits.SWEEP_SECONDS / (exact_seconds(rule) + 1e-3)))
    return sweep(name, is_parameter, objective, points, size or 1.0, most if linear else 0, noise)
