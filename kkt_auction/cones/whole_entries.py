"""Read which entries of a cvxpy variable are boolean or integer, where only some are.

cvxpy documents a list with one index for each entry, but compiles it as one sequence for each axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kkt_auction.support.arrays import Ints
from kkt_auction.support.errors import InputError


def whole_entries(variable: Any, kind: str) -> tuple[Ints, ...]:
    """Return the indices of a cvxpy variable's integer or boolean entries, as one array per axis.

    `kind` is "integer" or "boolean". The tuple is empty if no entry is listed. Indices that are
    invalid, or can be read in two ways, raise `InputError`.
    """
    given, shape = variable.attributes[kind], variable.shape or (1,)
    what = f"{kind}={given!r:.80} on variable {variable.name()!r} of shape {variable.shape}"
    fix = f"Give a tuple with one list for each axis, as in {kind}=np.nonzero(mask)."
    try:
        table = np.array([] if given is None else list(given))
    except (TypeError, ValueError):
        raise InputError(f"{what} is not a list of indices. {fix}") from None
    if not table.size:
        return ()
    if table.ndim == 1:
        table = table[:, None]
    is_numpy_index = isinstance(given, tuple) and not any(isinstance(k, tuple) for k in given)
    readings = [
        sorted(set(map(tuple, entries.tolist())))
        for entries in (table, table.T)
        if entries.dtype.kind in "iu"
        and entries.shape[1:] == (len(shape),)
        and ((entries >= 0) & (entries < shape)).all()
    ]
    if not readings:
        raise InputError(f"{what} does not name entries of that variable. {fix}")
    if readings[0] != readings[-1] and not is_numpy_index:
        documented, compiled = (tuple(np.transpose(entries).tolist()) for entries in readings)
        raise InputError(
            f"{what} can be read in two ways. cvxpy's manual means the entries {readings[0]}, "
            f"but its solvers take {readings[1]}. Write {kind}={documented} for the first, or "
            f"{kind}={compiled} for the second."
        )
    return tuple(np.transpose(readings[-1]))
