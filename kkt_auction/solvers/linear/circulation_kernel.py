"""The compiled network simplex for a circulation of greatest gain.

The first n arcs are the bidders'; only they have a gain. A basis is a spanning forest, and every
other arc sits at one of its bounds. Node potentials π make gain + π[tail] − π[head] zero on the
forest; on any other arc that sum is the gain of sending one unit round its cycle, and its price.

As in the batch simplex, a cycle of zero gain counts as a gain if it favours its first bidder.
Bounds are loosened by ε times a fixed perturbation, the `NUDGE`, so that no basis is degenerate and
prices are unique. Flows are recomputed from the basis and checked against their bounds before an
answer is read.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.support.arrays import Floats, Ints
from kkt_auction.support.jit import compiled
from kkt_auction.support.tolerances import TIE

TAIL, HEAD = 0, 1  # rows of `ends`
LOWER, UPPER, NUDGE = 0, 1, 2  # rows of `limits`
PARENT, ARC, DEPTH, ORDER = 0, 1, 2, 3  # rows of `forest`; ARC leads to the parent
VALUE, EPSILON, SIZE = 0, 1, 2  # rows of `flows`; SIZE bounds the terms that were summed
_POTENTIAL_ERROR = 2e-15


@compiled
def _traverse(forest: Ints, stack: Ints) -> None:
    """Compute each node's depth in the forest, and an order with parents before children."""
    nodes = forest.shape[1]
    for node in range(nodes):
        forest[DEPTH, node] = -1
    listed = 0
    for first in range(nodes):
        node, height = first, 0
        while node >= 0 and forest[DEPTH, node] < 0:
            stack[height] = node
            node, height = forest[PARENT, node], height + 1
        depth = forest[DEPTH, node] if node >= 0 else -1
        for place in range(height - 1, -1, -1):
            depth += 1
            forest[DEPTH, stack[place]] = depth
            forest[ORDER, listed] = stack[place]
            listed += 1


@compiled
def _set_potentials(ends: Ints, forest: Ints, gains: Floats, potentials: Floats) -> None:
    """Fill row 0 of `potentials` with the node potentials π, and row 1 with their terms' sizes."""
    for node in forest[ORDER]:
        parent, arc = forest[PARENT, node], forest[ARC, node]
        if parent < 0:
            potentials[0, node] = potentials[1, node] = 0.0
        else:
            step = gains[arc] if ends[HEAD, arc] == node else -gains[arc]
            potentials[0, node] = potentials[0, parent] + step
            potentials[1, node] = potentials[1, parent] + abs(step)


@compiled
def _trace(ends: Ints, forest: Ints, arc: int, cycle: Ints) -> int:
    """Fill `cycle` with the cycle that a nonbasic arc closes in the forest, and return its length.

    Each row has an arc, its direction, the node below it, and the end of `arc` it was reached from.
    """
    cycle[0, 0], cycle[0, 1] = arc, 1
    tail, head, length = ends[TAIL, arc], ends[HEAD, arc], 1
    while tail != head:
        end = HEAD if forest[DEPTH, head] > forest[DEPTH, tail] else TAIL
        node = head if end == HEAD else tail
        step = forest[ARC, node]
        cycle[length, 0], cycle[length, 1] = step, -1 if ends[end, step] == node else 1
        cycle[length, 2], cycle[length, 3] = node, end
        length += 1
        if end == HEAD:
            head = forest[PARENT, node]
        else:
            tail = forest[PARENT, node]
    return length


@compiled
def _cycle_gain(gains: Floats, cycle: Ints, length: int) -> tuple[float, int]:
    """Return the gain of one unit round a cycle, and the direction of its first bidder's arc.

    A gain that is small enough to be a tie is returned as 0.
    """
    total = size = 0.0
    first = 0
    for place in range(length):
        total += cycle[place, 1] * gains[cycle[place, 0]]
        size += abs(gains[cycle[place, 0]])
        if cycle[place, 0] < cycle[first, 0]:
            first = place
    return (total if abs(total) > TIE * size else 0.0), cycle[first, 1]


@compiled
def _entering(
    ends: Ints, forest: Ints, sides: Ints, gains: Floats, potentials: Floats, cycle: Ints
) -> int:
    """Choose the entering arc by the largest gain per unit, or return −1 at the optimum."""
    best, steepest = -1, 0.0
    for arc in range(len(sides)):
        if sides[arc] == 0:
            continue
        tail, head = ends[TAIL, arc], ends[HEAD, arc]
        gain = -sides[arc] * (gains[arc] + potentials[0, tail] - potentials[0, head])
        if abs(gain) <= 2 * TIE * (abs(gains[arc]) + potentials[1, tail] + potentials[1, head]):
            if best >= 0:
                continue
            # The gain is within the potentials' rounding error, so sum it along the cycle.
            gain, favoured = _cycle_gain(gains, cycle, _trace(ends, forest, arc, cycle))
            gain *= -sides[arc]
            if gain == 0 and favoured == -sides[arc]:
                best = arc
        if gain > steepest:
            best, steepest = arc, gain
    return best


@compiled
def _pivot(
    ends: Ints, limits: Floats, forest: Ints, sides: Ints, flows: Floats, arc: int, cycle: Ints
) -> bool:
    """Push flow round the entering arc's cycle up to a bound; return whether the forest changed."""
    length, push = _trace(ends, forest, arc, cycle), -sides[arc]
    stop, amount, nudge, size = 0, np.inf, np.inf, 0.0
    for place in range(length):
        step, sign = cycle[place, 0], push * cycle[place, 1]
        room = sign * (limits[UPPER if sign > 0 else LOWER, step] - flows[VALUE, step])
        if room < np.inf:
            spare = limits[NUDGE, step] - sign * flows[EPSILON, step]
            noise = _POTENTIAL_ERROR * (flows[SIZE, step] + size + room)
            if room < amount - noise or (room <= amount + noise and spare < nudge):
                stop, amount, nudge, size = place, room, spare, flows[SIZE, step] + room
    for place in range(length):
        step, sign = cycle[place, 0], push * cycle[place, 1]
        flows[VALUE, step] += sign * amount
        flows[EPSILON, step] += sign * nudge
        flows[SIZE, step] = max(flows[SIZE, step], size)
    sides[arc] = 0
    sides[cycle[stop, 0]] = push * cycle[stop, 1]
    if stop == 0:
        return False
    # Attach the subtree that was cut off to the entering arc, reversing the path up to the cut.
    node, parent = ends[cycle[stop, 3], arc], ends[1 - cycle[stop, 3], arc]
    while parent != cycle[stop, 2]:
        above, above_arc = forest[PARENT, node], forest[ARC, node]
        forest[PARENT, node], forest[ARC, node] = parent, arc
        node, parent, arc = above, node, above_arc
    return True


@compiled
def _set_flows(
    ends: Ints, limits: Floats, forest: Ints, sides: Ints, flows: Floats, inflow: Floats
) -> bool:
    """Compute the flows from the basis alone, and tell whether they keep their bounds."""
    for part in range(3):
        for node in range(forest.shape[1]):
            inflow[part, node] = 0.0
    for arc in range(len(sides)):
        if sides[arc] != 0:
            flows[VALUE, arc] = limits[UPPER if sides[arc] > 0 else LOWER, arc]
            flows[EPSILON, arc] = sides[arc] * limits[NUDGE, arc]
            flows[SIZE, arc] = abs(flows[VALUE, arc])
            for part in range(3):
                inflow[part, ends[HEAD, arc]] += flows[part, arc]
                inflow[part, ends[TAIL, arc]] += flows[part, arc] * (1 if part == SIZE else -1)
    feasible = True
    for place in range(forest.shape[1] - 1, -1, -1):
        node = forest[ORDER, place]
        parent, arc = forest[PARENT, node], forest[ARC, node]
        if parent >= 0:
            sign = 1 if ends[TAIL, arc] == node else -1
            for part in range(3):
                flows[part, arc] = inflow[part, node] * (1 if part == SIZE else sign)
                inflow[part, parent] += inflow[part, node]
            for bound in range(2):
                room = (limits[bound, arc] - flows[VALUE, arc]) * (1 if bound == UPPER else -1)
                feasible &= room >= -100 * _POTENTIAL_ERROR * flows[SIZE, arc]
                if room <= _POTENTIAL_ERROR * flows[SIZE, arc]:
                    flows[VALUE, arc] = limits[bound, arc]
    return feasible


@compiled
def maximise(
    ends: Ints,
    limits: Floats,
    forest: Ints,
    sides: Ints,
    weights: Floats,
    allocation: Floats,
    prices: Floats,
    restart: bool,
) -> int:
    """Solve each row of `weights` by the network simplex, updating the basis `forest`, `sides`.

    With `restart`, every row starts from the given basis, and it is left as it was.
    `prices`, if it has columns, gets each arc's price per unit, negative at a lower bound.
    Returns how many rows were solved; fewer than all means that a check failed.
    """
    arcs, nodes, n = len(sides), forest.shape[1], weights.shape[1]
    gains, flows = np.zeros(arcs), np.zeros((3, arcs))
    potentials, inflow = np.zeros((2, nodes)), np.zeros((3, nodes))
    cycle, stack = np.empty((nodes + 1, 4), np.int64), np.empty(nodes, np.int64)
    _traverse(forest, stack)
    _set_flows(ends, limits, forest, sides, flows, inflow)
    first = (forest.copy(), sides.copy(), flows.copy())

    for profile in range(len(weights)):
        for bidder in range(n):
            gains[bidder] = weights[profile, bidder] / limits[UPPER, bidder]
        _set_potentials(ends, forest, gains, potentials)
        pivots = 0
        while True:
            entering = _entering(ends, forest, sides, gains, potentials, cycle)
            if entering < 0:
                break
            pivots += 1
            if pivots > 100 * arcs:
                return profile
            if _pivot(ends, limits, forest, sides, flows, entering, cycle):
                _traverse(forest, stack)
                _set_potentials(ends, forest, gains, potentials)
        if pivots and not _set_flows(ends, limits, forest, sides, flows, inflow):
            return profile
        for bidder in range(n):
            allocation[profile, bidder] = flows[VALUE, bidder] / limits[UPPER, bidder]
        for arc in range(prices.shape[1]):
            if sides[arc] != 0:
                length = _trace(ends, forest, arc, cycle)
                prices[profile, arc] = _cycle_gain(gains, cycle, length)[0]
        if restart and pivots:
            _copy(first[0].ravel(), forest.ravel())
            _copy(first[1], sides)
            _copy(first[2].ravel(), flows.ravel())
    return len(weights)


@compiled
def _copy(source: Floats | Ints, target: Floats | Ints) -> None:
    for place in range(len(source)):  # compiles much faster than assigning to a slice
        target[place] = source[place]
