/* The walk of rays.py, through cells of dimension DIM. WALL and END are defined there. */
#include "discrete/gram.h"

#define PARALLEL 1e-13 /* A path at a smaller angle to a facet runs along it, but for rounding. */
#define MOST_IDLE_CROSSINGS 1000 /* More than the cells around any vertex, so the path is caught. */

typedef struct { double cell, left, place[DIM + 1], direction[DIM]; } Path;

/* Move to the first facet in the way, which is returned; or to the path's end, and return -1. */
static long cross_cell(const double (*gradients)[DIM], Path *path, long *idle) {
    double distance = path->left, rates[DIM + 1];
    long facet = -1;
    EACH(k, DIM + 1) {
        double rate = rates[k] = dot(gradients[k], path->direction);
        bool nears = rate < 0 && rate * rate > PARALLEL * PARALLEL * dot(gradients[k], gradients[k]);
        if (nears && path->place[k] < -rate * distance) facet = k, distance = -path->place[k] / rate;
    }
    EACH(k, DIM + 1) path->place[k] = k == facet ? 0 : most(path->place[k] + distance * rates[k], 0);
    path->left -= distance, *idle = distance == 0 ? *idle + 1 : 0;
    return facet;
}

/* Advance each path in place, until it ends or enters a cell of another rank. */
void walk(long first_cell, long cells, const double *gradients, const long *behind,
          const uint8_t *renumbering, long count, double *paths) {
    for (Path *path = (Path *)paths; count--; path++) {
        long cell = path->cell - first_cell, idle = 0;
        while (0 <= cell && cell < cells && idle < MOST_IDLE_CROSSINGS) {
            long facet = cross_cell((const void *)(gradients + cell * (DIM + 1) * DIM), path, &idle);
            long side = cell * (DIM + 1) + facet;
            if (facet < 0 || behind[side] == END) break;
            if (behind[side] == WALL) {
                const double *normal = gradients + side * DIM;
                double across = dot(path->direction, normal) / dot(normal, normal);
                EACH(x, DIM) path->direction[x] -= 2 * across * normal[x];
            } else {
                Path before = *path;
                EACH(k, DIM + 1) path->place[renumbering[side * (DIM + 1) + k]] = before.place[k];
                cell = behind[side] - first_cell;
            }
        }
        path->cell = cell + first_cell;
    }
}
