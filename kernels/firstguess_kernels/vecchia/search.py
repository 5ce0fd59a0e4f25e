"""Each point's nearest neighbours, among all or those before it. On the CPU for every backend.

A k-d tree's nodes know the first point beneath them, so one tree serves early and late points.
Points of similar number and place go through it together, one in each lane.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from firstguess_kernels.backend import Array, compiled, inlined, parallel, wide_vectors
from firstguess_kernels.lanes import (
    LANES,
    broadcast,
    buffer,
    if_less,
    load,
    load_broadcast,
    store,
    total,
)

_LEAF = 16
_AXES = 4
_FAR = 1e30
_MOST = 2**24  # points, whose numbers are held as float32


def earlier(points: Array, wanted: Array, count: int) -> Array:
    """From points (point, 4), the neighbours' numbers (point, count) of those that are `wanted`.

    The nearest come first, and -1 stands for none.
    """
    return _nearest(points, wanted, count, 0)


def around(points: Array, count: int) -> Array:
    """The same among all the points, so that each is its own nearest."""
    return _nearest(points, np.ones(len(points), bool), count, _MOST)


def _nearest(points: Array, wanted: Array, count: int, lead: int) -> Array:
    """Among those whose number is less than a point's own plus `lead`."""
    if len(points) > _MOST:
        raise ValueError(f"{len(points):,} points are past the limit of {_MOST:,}")
    nearest = np.full((len(points), count), -1, np.int32)
    if not wanted.any():
        return nearest
    # Without ties, the tree halves each node exactly.
    shaken = points + 1e-7 * np.abs(points).max() * np.random.default_rng(0).random(points.shape)
    order, edges = (
        KDTree(shaken, _LEAF // 2, compact_nodes=False).indices,
        np.array([0, len(points)]),
    )
    while np.diff(edges).max() > _LEAF:
        edges = np.insert(edges, np.arange(1, len(edges)), (edges[:-1] + edges[1:]) // 2)
    placed = np.c_[points[order], order].astype(np.float32)
    levels = [
        np.c_[np.minimum.reduceat(placed, edges[:-1]), -np.maximum.reduceat(placed, edges[:-1])]
    ]
    while len(levels[-1]) > 1:
        levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
    boxes = np.concatenate([levels[-1], *levels[::-1]])  # Node n has the children 2n and 2n + 1.

    asking = np.argsort(np.frexp(order + lead)[1].astype(np.uint8), kind="stable")
    asking = asking[wanted[order[asking]]]
    asking = np.pad(asking, (0, -len(asking) % LANES), "edge")

    def room() -> list[Array]:
        return [buffer(_AXES + 1), *buffer(2, count), np.empty(64, np.int64)]

    arguments = placed, edges, boxes, asking, np.float32(lead), nearest
    parallel(_search, len(asking) // LANES, *arguments, workspace=room)
    return nearest


@inlined
def _to_box(askers: Array, boxes: Array, node: int) -> Any:
    square = broadcast(0)
    for axis in range(_AXES):
        x = load(askers, (axis, 0))
        below = load_broadcast(boxes, (node, axis)) - x
        gap = max(max(below, x + load_broadcast(boxes, (node, _AXES + 1 + axis))), 0)
        square += gap * gap
    return square


@compiled
def _search(
    first: int, last: int, placed: Array, edges: Array, boxes: Array, asking: Array, lead: float,
    nearest: Array, askers: Array, squares: Array, numbers: Array, stack: Array,
) -> None:  # fmt: skip
    """`placed` are (point, axes and number). `boxes` are their least, and less their greatest."""
    wide_vectors()
    count, leaves = len(squares), len(edges) - 1
    for group in range(first, last):
        for lane in range(LANES):
            for axis in range(_AXES + 1):
                askers[axis, lane] = placed[asking[group * LANES + lane], axis]
        for k in range(count):
            store(squares, (k, 0), _FAR)
            store(numbers, (k, 0), -1)
        number, worst, depth, stack[0] = load(askers, (_AXES, 0)) + lead, broadcast(_FAR), 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            gain = max(worst - _to_box(askers, boxes, node), 0)
            if not total(if_less(broadcast(boxes[node, _AXES]), number, gain, broadcast(0))):
                continue
            if node < leaves:
                right = (
                    total(_to_box(askers, boxes, 2 * node) - _to_box(askers, boxes, 2 * node + 1))
                    > 0
                )
                stack[depth], stack[depth + 1] = 2 * node + 1 - right, 2 * node + right
                depth += 2
                continue
            for point in range(edges[node - leaves], edges[node - leaves + 1]):
                square, other = broadcast(0), load_broadcast(placed, (point, _AXES))
                for axis in range(_AXES):
                    gap = load(askers, (axis, 0)) - load_broadcast(placed, (point, axis))
                    square += gap * gap
                square = if_less(other, number, square, broadcast(_FAR))
                if total(max(worst - square, 0)):
                    for k in range(count):
                        held, whose = load(squares, (k, 0)), load(numbers, (k, 0))
                        worst = if_less(square, held, square, held)
                        store(squares, (k, 0), worst)
                        store(numbers, (k, 0), if_less(square, held, other, whose))
                        other, square = if_less(square, held, whose, other), max(square, held)
        for lane in range(LANES):
            for k in range(count):
                nearest[int(askers[_AXES, lane]), k] = numbers[k, lane]
