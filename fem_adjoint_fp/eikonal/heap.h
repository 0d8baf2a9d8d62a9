/* A binary heap of vertices in which a vertex's key can be lowered. */
#include "discrete/loops.h"

/* Slots count from 1. `slots` is 0 for an absent vertex. */
typedef struct {
    long size;
    double *keys;
    idx *vertices, *slots;
} Heap;

static inline void place(Heap *heap, long slot, idx vertex, double key) {
    heap->keys[slot] = key, heap->vertices[slot] = vertex, heap->slots[vertex] = slot;
}

/* Put `vertex` into the gap at `slot`, or above it. */
static inline void rise(Heap *heap, long slot, idx vertex, double key) {
    for (; slot > 1 && heap->keys[slot >> 1] > key; slot >>= 1)
        place(heap, slot, heap->vertices[slot >> 1], heap->keys[slot >> 1]);
    place(heap, slot, vertex, key);
}

/* Add `vertex`, or keep the lower key if it is there. */
static void push(Heap *heap, idx vertex, double key) {
    if (!heap->slots[vertex]) heap->slots[vertex] = ++heap->size;
    else if (key >= heap->keys[heap->slots[vertex]]) return;
    rise(heap, heap->slots[vertex], vertex, key);
}

/* Remove and return the vertex with the lowest key. */
static idx pop(Heap *heap) {
    long last = heap->size--, slot = 1;
    idx lowest = heap->vertices[1], vertex = heap->vertices[last];
    double key = heap->keys[last];
    heap->keys[last] = INFINITY;
    /* The last key belongs near the bottom, so the gap goes all the way down without asking. */
    while (2 * slot < last) {
        long child = 2 * slot + (heap->keys[2 * slot + 1] < heap->keys[2 * slot]);
        place(heap, slot, heap->vertices[child], heap->keys[child]);
        slot = child;
    }
    rise(heap, slot, vertex, key);
    heap->slots[lowest] = 0;
    return lowest;
}
