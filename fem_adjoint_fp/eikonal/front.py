"""Lowering u from infinity to the fixed point of the Hopf–Lax update, on one rank.

Vertices are numbered by an earlier solution, so a sweep in that order finds nearly every value at
the first try. Where the order is wrong, a vertex behind the sweep is lowered, and the change is
passed on at once, lowest value first. Ahead of the sweep it is enough to mark vertices as stale.
Passing changes on over the whole mesh is fast marching (Sethian, 1996) that may reopen a vertex.

An update that raises a value, which only round-off can do, is passed on too. Keeping the lower
value would let the order, and so the earlier solves, into the last digit of the result. A dense
crowd magnifies that digit until a restarted run no longer resembles the unbroken one.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..discrete.compiled import INDEX, kernel
from .heap import Heap, pop, push
from .hopf_lax import edge_slowness, update
from .stencils import Stencils


class Front(NamedTuple):
    """The state of a solve.

    Attributes:
        slowness: At the local vertices.
        u: Upper bounds of the solution there.
        stale: Whether the sweep has yet to update an owned vertex from its neighbours.
        changed: The vertices whose neighbours have not been told of their value, which is inf
            where it is still to be found.
        repairs_left: For each owned vertex. When none is left it waits, stale, for the next sweep.
        rises_left: One entry: how many more updates may raise a value.
    """

    slowness: np.ndarray
    u: np.ndarray
    stale: np.ndarray
    changed: Heap
    repairs_left: np.ndarray
    rises_left: np.ndarray


@kernel
def take_slowness(front: Front, slowness: np.ndarray, order: np.ndarray) -> bool:
    """Return whether it is positive everywhere."""
    is_positive = True
    for vertex in range(len(order)):
        value = front.slowness[vertex] = slowness[INDEX(order[vertex])]
        is_positive &= value > 0
    return is_positive


@kernel
def impose(stencils: Stencils, front: Front, vertices: np.ndarray, values: np.ndarray) -> None:
    """Take the values of exits or ghosts."""
    for k in range(len(vertices)):
        if values[k] != front.u[vertices[k]]:
            front.u[vertices[k]] = values[k]
            _tell_neighbours(stencils, front, vertices[k], 0)


@kernel
def sweep(stencils: Stencils, front: Front, patience: int) -> int:
    """Update the stale vertices, and return the number of repairs made behind the sweep.

    After `patience` repairs the order is given up, and the rest is marched.
    """
    repairs = 0
    for vertex in range(len(front.stale)):
        if not front.stale[vertex]:
            continue
        front.stale[vertex] = False
        if _renew(stencils, front, vertex):
            if repairs >= patience:
                push(front.changed, vertex, front.u[vertex])
                continue
            _tell_neighbours(stencils, front, vertex, vertex)
            if front.changed.size[0]:
                repairs += _march(stencils, front, vertex + 1)
    return repairs + _march(stencils, front, len(front.stale))


@kernel
def first_sweep(stencils: Stencils, front: Front, patience: int) -> int:
    """As `sweep` while all but the exits are inf, and faster, since it marks nothing ahead."""
    front.stale[:] = True
    vertex = repairs = 0
    while repairs < patience:
        vertex = _sweep_until_disturbed(stencils, front, vertex)
        if vertex == len(front.stale):
            break
        _tell_neighbours(stencils, front, vertex, vertex)
        vertex += 1
        repairs += _march(stencils, front, vertex)
    return repairs


@njit(cache=True, error_model="numpy", _nrt=False)
def _sweep_until_disturbed(stencils: Stencils, front: Front, start: int) -> int:
    for vertex in range(INDEX(start), INDEX(len(front.stale))):
        front.stale[vertex] = False
        if front.u[vertex] > 0:
            front.u[vertex] = update(stencils, front.slowness, front.u, vertex)
            if _may_disturb(stencils, front, vertex):
                return int(np.int64(vertex))
    return len(front.stale)


@kernel
def _march(stencils: Stencils, front: Front, swept: int) -> int:
    """Pass all changes on among the first `swept` vertices; return how many steps that took."""
    steps = 0
    while front.changed.size[0]:
        vertex = pop(front.changed)
        if front.u[vertex] < np.inf or _renew(stencils, front, vertex):
            _tell_neighbours(stencils, front, vertex, swept)
        steps += 1
    return steps


@kernel
def _may_disturb(stencils: Stencils, front: Front, vertex: int) -> bool:
    """Whether a neighbour behind the sweep may depend on `vertex`."""
    u, may_disturb = front.u, False
    for entry in range(stencils.neighbour_starts[vertex], stencils.neighbour_starts[vertex + 1]):
        neighbour = stencils.neighbours[entry]
        slowness = edge_slowness(front.slowness, neighbour, vertex)
        may_depend = u[vertex] < u[neighbour] + stencils.overhang[neighbour] * slowness
        may_disturb |= may_depend & (neighbour < vertex)
    return may_disturb


@kernel
def _tell_neighbours(stencils: Stencils, front: Front, vertex: int, swept: int) -> None:
    """Update the neighbours among the first `swept` vertices, and mark the others as stale."""
    u = front.u
    for entry in range(stencils.neighbour_starts[vertex], stencils.neighbour_starts[vertex + 1]):
        neighbour = stencils.neighbours[entry]
        slowness = edge_slowness(front.slowness, neighbour, vertex)
        may_depend = u[vertex] < u[neighbour] + stencils.overhang[neighbour] * slowness
        ahead = neighbour >= swept
        # Without a branch, because no processor can predict which neighbours lie ahead.
        front.stale[neighbour] |= may_depend & ahead
        if may_depend <= ahead:
            continue
        if u[neighbour] == np.inf:  # One update will do when its turn comes, about then.
            push(front.changed, neighbour, u[vertex] + stencils.shortest_edge[neighbour] * slowness)
        elif front.repairs_left[neighbour] == 0:
            front.stale[neighbour] = True
        else:
            front.repairs_left[neighbour] -= 1
            if _renew(stencils, front, neighbour):
                push(front.changed, neighbour, u[neighbour])


@kernel
def _renew(stencils: Stencils, front: Front, vertex: int) -> bool:
    """Update a vertex, unless it is an exit; return whether its value changed."""
    old, new = front.u[vertex], update(stencils, front.slowness, front.u, vertex)
    if new > old > 0 and front.rises_left[0] > 0:
        front.rises_left[0] -= 1
    elif new >= old:
        return False
    front.u[vertex] = new
    return True
