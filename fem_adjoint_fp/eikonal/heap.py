"""A binary heap of vertices in which a vertex's key can be lowered."""

from typing import NamedTuple

import numpy as np

from ..discrete.compiled import INDEX, kernel


class Heap(NamedTuple):
    """Slots count from 1. `slots` is 0 for an absent vertex, and `size` has one entry."""

    keys: np.ndarray
    vertices: np.ndarray
    slots: np.ndarray
    size: np.ndarray


def empty_heap(capacity: int) -> Heap:
    vertices, slots = np.zeros(capacity + 1, dtype=INDEX), np.zeros(capacity, dtype=INDEX)
    return Heap(np.zeros(capacity + 1), vertices, slots, np.zeros(1, dtype=INDEX))


@kernel
def push(heap: Heap, vertex: int, key: float) -> None:
    """Add `vertex`, or keep the lower key if it is there."""
    if heap.slots[vertex] == 0:
        heap.size[0] += 1
        heap.slots[vertex] = heap.size[0]
    elif key >= heap.keys[heap.slots[vertex]]:
        return
    _rise(heap, np.int64(heap.slots[vertex]), vertex, key)


@kernel
def pop(heap: Heap) -> int:
    """Remove and return the vertex with the lowest key."""
    lowest, last = heap.vertices[1], np.int64(heap.size[0])
    vertex, key = heap.vertices[last], heap.keys[last]
    heap.size[0] -= 1
    heap.keys[last] = np.inf
    # The last key belongs near the bottom, so the gap goes all the way down without asking.
    slot = 1
    while 2 * slot < last:
        left = INDEX(2 * slot)
        child = INDEX(left + (heap.keys[INDEX(left + 1)] < heap.keys[left]))
        _place(heap, slot, heap.vertices[child], heap.keys[child])
        slot = int(np.int64(child))
    _rise(heap, slot, vertex, key)
    heap.slots[lowest] = 0
    return lowest


@kernel
def _rise(heap: Heap, slot: int, vertex: int, key: float) -> None:
    """Put `vertex` into the gap at `slot`, or above it."""
    while slot > 1 and heap.keys[INDEX(slot >> 1)] > key:
        _place(heap, slot, heap.vertices[INDEX(slot >> 1)], heap.keys[INDEX(slot >> 1)])
        slot >>= 1
    _place(heap, slot, vertex, key)


@kernel
def _place(heap: Heap, slot: int, vertex: int, key: float) -> None:
    heap.keys[INDEX(slot)] = key
    heap.vertices[INDEX(slot)] = vertex
    heap.slots[vertex] = slot
