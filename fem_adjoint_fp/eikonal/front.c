/* Lowering u from infinity to the fixed point of the Hopf–Lax update, on one rank.

   Vertices are numbered by an earlier solution, so a sweep in that order finds nearly every value at
   the first try. Where the order is wrong, a vertex behind the sweep is lowered, and the change is
   passed on at once, lowest value first. Ahead of the sweep it is enough to mark vertices as stale.
   Passing changes on over the whole mesh is fast marching (Sethian, 1996) that may reopen a vertex.

   An update that raises a value, which only round-off can do, is passed on too. Keeping the lower
   value would let the order, and so the earlier solves, into the last digit of the result. A dense
   crowd magnifies that digit until a restarted run no longer resembles the unbroken one. */
#include "eikonal/heap.h"
#include "eikonal/hopf_lax.h"
#include "eikonal/stencils.c"

/* How often a sweep may repair one vertex. Among very obtuse cells each change comes back round to
   its source, and settling that to the last digit at every vertex would take almost for ever. */
#define REPAIRS 8
/* How often per vertex a value may rise. Only a loop of dependences could use that up. */
#define RISES 4

/* The state of a solve. `u` bounds the solution from above. The sweep has yet to update the `stale`
   vertices, and the neighbours of the `changed` ones have not been told. A vertex with no repairs
   left waits, stale, for the next sweep. */
typedef struct {
    long rises_left;
    const Stencils *stencils;
    Heap *changed;
    double *slowness, *u;
    bool *stale;
    uint8_t *repairs_left;
} Front;

#define NEIGHBOURS(entry, vertex)                                                                  \
    for (long entry = s->neighbour_starts[vertex], end = s->neighbour_starts[vertex + 1]; entry < end; entry++)

/* Update a vertex, unless it is an exit; return whether its value changed. */
static inline bool renew(Front *front, long vertex) {
    double old = front->u[vertex], new = update(front->stencils, front->slowness, front->u, vertex);
    if (new > old && old > 0 && front->rises_left > 0) front->rises_left--;
    else if (new >= old) return false;
    front->u[vertex] = new;
    return true;
}

INLINE bool may_depend(const Stencils *s, const double *slowness, const double *u, long vertex, long on) {
    return u[on] < u[vertex] + s->overhang[vertex] * edge_slowness(slowness, vertex, on);
}

/* Update the neighbours among the first `swept` vertices, and mark the others as stale. */
static void tell_neighbours(Front *front, long vertex, long swept) {
    const Stencils *s = front->stencils;
    const double *u = front->u, *slowness = front->slowness;
    NEIGHBOURS(entry, vertex) {
        long other = s->neighbours[entry];
        bool depends = may_depend(s, slowness, u, other, vertex), is_ahead = other >= swept;
        /* Without a branch, because no processor can predict which neighbours lie ahead. */
        front->stale[other] |= depends & is_ahead;
        if (depends <= is_ahead) continue;
        if (u[other] == INFINITY) { /* One update will do when its turn comes, about then. */
            double crossing = s->shortest_edge[other] * edge_slowness(slowness, other, vertex);
            push(front->changed, other, u[vertex] + crossing);
        } else if (!front->repairs_left[other]) {
            front->stale[other] = true;
        } else {
            front->repairs_left[other]--;
            if (renew(front, other)) push(front->changed, other, u[other]);
        }
    }
}

/* Pass all changes on among the first `swept` vertices; return how many steps that took. */
static long march(Front *front, long swept) {
    long steps = 0;
    for (; front->changed->size; steps++) {
        long vertex = pop(front->changed);
        if (front->u[vertex] < INFINITY || renew(front, vertex)) tell_neighbours(front, vertex, swept);
    }
    return steps;
}

/* Start a solve on `count` local vertices. Returns whether the slowness is positive everywhere. */
long begin(Front *front, long count, const idx *order, const double *slowness) {
    bool is_positive = true;
    EACH(vertex, count) {
        is_positive &= (front->slowness[vertex] = slowness[order[vertex]]) > 0;
        front->u[vertex] = INFINITY;
    }
    front->rises_left = RISES * front->stencils->owned;
    return is_positive;
}

/* Take the values of ghosts, or without any, the zeros of exits. Returns the number of repairs among
   the first `swept` vertices, of which those from `first` on may have theirs anew. */
long impose(Front *front, const idx *position, long count, const idx *vertices, const double *values,
            long first, long swept) {
    memset(front->repairs_left + first, REPAIRS, swept - first);
    EACH(k, count) {
        long vertex = position[vertices[k]];
        double value = values ? values[k] : 0;
        if (value != front->u[vertex]) front->u[vertex] = value, tell_neighbours(front, vertex, swept);
    }
    return march(front, swept);
}

/* Update the stale vertices, and return the number of repairs made behind the sweep. After
   `patience` repairs the order is given up, and the rest is marched. */
long sweep(Front *front, long patience) {
    long repairs = 0, owned = front->stencils->owned;
    memset(front->repairs_left, REPAIRS, owned);
    EACH(vertex, owned) {
        if (!front->stale[vertex]) continue;
        front->stale[vertex] = false;
        if (!renew(front, vertex)) continue;
        if (repairs >= patience) {
            push(front->changed, vertex, front->u[vertex]);
            continue;
        }
        tell_neighbours(front, vertex, vertex);
        repairs += march(front, vertex + 1);
    }
    return repairs + march(front, owned);
}

/* As `sweep` from `first` up to `stop`, while all but the exits are inf from there on. It is faster,
   since it marks nothing ahead. */
long first_sweep(Front *front, long patience, long first, long stop) {
    const Stencils copy = *front->stencils, *s = &copy;
    double *u = front->u, *slowness = front->slowness;
    long repairs = 0;
    memset(front->repairs_left + first, REPAIRS, stop - first);
    memset(front->stale + first, true, stop - first);
    for (long vertex = first; vertex < stop && repairs < patience; vertex++) {
        front->stale[vertex] = false;
        if (u[vertex] == 0) continue;
        u[vertex] = s->dimension == 2 ? across_triangles(s, slowness, u, vertex)
                                      : update(front->stencils, slowness, u, vertex);
        bool may_disturb = false;
        NEIGHBOURS(entry, vertex) {
            long other = s->neighbours[entry];
            may_disturb |= may_depend(s, slowness, u, other, vertex) & (other < vertex);
        }
        if (may_disturb) tell_neighbours(front, vertex, vertex), repairs += march(front, vertex + 1);
    }
    return repairs;
}

long is_stale(const Front *front) { return memchr(front->stale, true, front->stencils->owned) != 0; }

void copy_out(const Front *front, const idx *position, double *u) {
    EACH(vertex, front->stencils->owned) u[vertex] = front->u[position[vertex]];
}
