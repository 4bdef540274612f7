"""Keep a domain that has cvxpy Parameters, so that it can be compiled at other values of them.

Where they follow cvxpy's rules for parametrised programs (DPP), cvxpy canonicalises them once, and
new values only refill the arrays. Otherwise it does so each time. The user's function is not called
again, and its Parameters keep the values that the user gave them.
"""

from __future__ import annotations

import copy
import sys
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.compiler import Compilation, Written, compile_written
from kkt_auction.cones.cost import Cost
from kkt_auction.cones.cvxpy_input import (
    check_numbers,
    nodes_of,
    parameters_of,
    rebuilt,
    reserve_ids,
    settings_of,
    value_of,
)
from kkt_auction.cones.form import ConeForm
from kkt_auction.support.errors import InputError
from kkt_auction.support.quiet import quietly

_VALUES_IN_USE = threading.Lock()


@dataclass(frozen=True, eq=False)
class Parametrised:
    """A domain's cvxpy constraints and costs, with the values at which to compile its Parameters.

    `parameters` and `values` are keyed by cvxpy's id, and include the Parameters that a
    CallbackParam reads. The CallbackParam's own entry in `values` is not used.
    """

    written: Written
    parameters: Mapping[int, Any]
    values: Mapping[int, Any]
    _kept: dict[bool, Compilation] = field(default_factory=dict)
    _lost_callbacks: bool = False

    def at(self, values: Mapping[int, Any]) -> Parametrised:
        """Return a copy in which the Parameters with these ids have new values."""
        return replace(self, values={key: values.get(key, old) for key, old in self.values.items()})

    def compiled(self) -> tuple[ConeForm, Cost]:
        """Compile the constraints and the cost at the stored values of the Parameters."""
        if self._lost_callbacks:
            raise InputError(
                "This domain has a CallbackParam, whose callback was lost when the domain was "
                "copied or pickled. Build the domain again to give its Parameters other values."
            )
        with self._assigned():
            for name, constraint in self.written.named.items():
                check_numbers(f"Constraint {name!r}", constraint)
            for name, cost in self.written.costs.items():
                check_numbers(f"The cost {name!r}", cost, finite=True)
            # cvxpy can refill its arrays only from dense and finite values.
            refill = self.is_affine and all(
                not sp.issparse(value) and np.isfinite(value).all()
                for value in map(value_of, self.parameters.values())
            )
            return compile_written(self.written, self._kept if refill else None, first=False)

    def is_linear_in(self, key: int) -> bool:
        """Test whether the domain stays convex if the Parameter with this id becomes a variable.

        For a linear program, that means that it stays linear. The test is by cvxpy's DCP rules.
        """
        if self.callbacks or not self.is_affine:
            return False
        parameter, written = self.parameters[key], self.written
        swap = {id(parameter): cp.Variable(parameter.shape)}
        roots = [*written.named.values(), *(cost <= 0 for cost in written.costs.values())]
        try:
            return all(rebuilt(root, swap).is_dcp() for root in roots)
        except (ValueError, TypeError):  # an atom that takes only constants there
            return False

    @property
    def _nodes(self) -> Iterator[Any]:
        return nodes_of([*self.written.named.values(), *self.written.costs.values()])

    @property
    def callbacks(self) -> list[int]:
        """The ids of the CallbackParams, whose values cannot be set."""
        return [k for k, item in self.parameters.items() if isinstance(item, cp.CallbackParam)]

    @property
    def is_affine(self) -> bool:
        """Whether the domain avoids the non-affine uses of Parameters that cvxpy's DPP test misses.

        There are three. We factorise the matrix of a quadratic form numerically, exponents are not
        in the arrays at all, and cvxpy would make a cone of a nonlinear function of Parameters
        alone.
        """
        return not any(
            (isinstance(node, cp.QuadForm) and node.args[1].parameters())
            or parameters_of(settings_of(node))
            or (
                isinstance(node, cp.atoms.atom.Atom)
                and node.is_constant()
                and node.parameters()
                and not node.is_atom_affine()
            )
            for node in self._nodes
        )

    @contextmanager
    def _assigned(self) -> Iterator[None]:
        """Give the user's Parameters the stored values under a lock, and restore them later."""
        settable = [p for p in self.parameters.values() if not isinstance(p, cp.CallbackParam)]
        with _VALUES_IN_USE:
            before = [value_of(parameter) for parameter in settable]
            try:
                for parameter in settable:
                    value = self.values[parameter.id]
                    # cvxpy checks attributes such as `nonneg` on dense values only.
                    dense = sp.issparse(value) and any(parameter.attributes.values())
                    _assign(parameter, value.toarray() if dense else value)
                yield
            finally:
                for parameter, value in zip(settable, before, strict=True):
                    _assign(parameter, value)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = vars(self) | {"_kept": {}}
        if self.callbacks:  # a copied callback would go on reading the original Parameters
            plain = {k: cp.Parameter(p.shape, p.name(), id=k) for k, p in self.parameters.items()}
            written = Written(self.written.a, {}, {})
            state |= {"written": written, "parameters": plain, "_lost_callbacks": True}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        reserve_ids([self.written.a, *self._nodes, *self.parameters.values()])


def parametrised(written: Written) -> Parametrised | None:
    """Record a domain's Parameters and copies of their values, or return None if it has none."""
    used = parameters_of([*written.named.values(), *written.costs.values()])
    read = [item for p in used if isinstance(p, cp.CallbackParam) for item in _read_by(p)]
    found = {parameter.id: parameter for parameter in (*used, *read)}
    values = {key: copy.deepcopy(value_of(parameter)) for key, parameter in found.items()}
    return Parametrised(written, found, values) if found else None


def _assign(parameter: Any, value: Any) -> None:
    try:
        with quietly():
            parameter.value = value
    except ValueError as error:
        raise InputError(
            f"Parameter {parameter.name()!r} cannot take that value: {error}"
        ) from None


def _read_by(callback_parameter: Any) -> list[Any]:
    """List the Parameters whose values the callback of a CallbackParam reads.

    cvxpy keeps no record of them, so the callback is run once under a profile function. That is
    done in a thread of its own, which leaves any profiler of the user's in place.
    """
    found = []

    def note(frame: FrameType, event: str, _: Any) -> None:
        reads = event == "call" and frame.f_code.co_name in ("value", "value_sparse")
        if reads and isinstance(owner := frame.f_locals.get("self"), cp.Parameter):
            found.append(owner)

    with ThreadPoolExecutor(1, initializer=sys.setprofile, initargs=(note,)) as thread:
        thread.submit(value_of, callback_parameter).result()
    return found
