"""Stack the rows of several cone forms into one, such as a copy of the domain for each profile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.cones.form import ConeForm
from kkt_auction.support.arrays import Floats, Ints, Sparse


class Block(NamedTuple):
    """The rows of a form, repeated `copies` times. `A` has them on the leading stacked columns."""

    form: ConeForm
    A: Sparse
    copies: int = 1


def copies_of(form: ConeForm, copies: int, start: int) -> Block:
    """Independent copies of a domain.

    The allocations of all copies come first, and their other variables begin at column `start`.
    """
    on_a, on_rest = (
        sp.kron(sp.eye_array(copies), A) for A in (form.A[:, : form.n], form.A[:, form.n :])
    )
    return Block(form, sp.hstack([on_a @ sp.eye_array(copies * form.n, start), on_rest]), copies)


def stack(blocks: Sequence[Block]) -> tuple[ConeForm, list[Ints]]:
    """One form with the rows of all blocks, and for each block the places of its rows in that form.

    The first block has all the columns. As in any form, equalities come first and cones last.
    """
    n, width = blocks[0].form.n * blocks[0].copies, blocks[0].A.shape[1]
    sections = np.concatenate([np.tile(form.sections, copies) for form, _, copies in blocks])
    order = np.argsort(sections, kind="stable")
    A = sp.vstack([A @ sp.eye_array(A.shape[1], width) for _, A, _ in blocks], format="csr")[order]
    A.eliminate_zeros()
    b = np.concatenate([np.tile(form.b, copies) for form, _, copies in blocks])[order]
    cones = tuple(cone for form, _, copies in blocks for cone in form.cones * copies)
    places = np.split(np.argsort(order), np.cumsum([block.A.shape[0] for block in blocks])[:-1])
    return ConeForm(n, A, b, int((sections == 0).sum()), cones, {}, np.zeros(width, bool)), places


def equation(row: Floats) -> Block:
    """The one equality  row·x = 0."""
    A = sp.csr_array(row[None])
    return Block(ConeForm(0, A, np.zeros(1), 1, (), {}, np.zeros(len(row), bool)), A)
