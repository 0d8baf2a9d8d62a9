/* Measuring and renumbering the stencils. */
#include "eikonal/stencils.h"

/* Fill one row from its `edges`, and return a bound on the overhang in that cell. */
static double measure_corner(Stencils *s, long row, long axes, double edges[][axes]) {
    long d = s->dimension;
    double shortest = INFINITY, longest = 0, cosine = 1;
    EACH(k, d) for (long j = k; j >= 0; j--) {
        double product = 0;
        EACH(x, axes) product += edges[j][x] * edges[k][x];
        if (j == k) {
            double length = METRIC(row, k) = sqrt(product);
            shortest = least(shortest, length), longest = most(longest, length);
        } else {
            METRIC(row, d + j + k - 1) = product;
            cosine = least(cosine, product / (METRIC(row, j) * METRIC(row, k)));
        }
    }
    /* If no two edges have a cosine below c, no direction between them has one below c with any
       edge, or below d c if c is negative. The factor leaves room for round-off. */
    return cosine > 0 ? -0.99 * shortest * cosine : longest * least(1, -d * cosine);
}

void measure(Stencils *s, long axes, const int *star, const int *cells, const double *corners) {
    long size = s->dimension + 1;
    double edges[3][axes];
    EACH(vertex, s->owned) {
        double overhang = -INFINITY, shortest = INFINITY;
        ROWS(row, vertex) {
            long first = star[row] * size, apex = first;
            while (cells[apex] != vertex) apex++;
            EACH(k, size - 1) {
                long corner = apex + 1 + k < first + size ? apex + 1 + k : apex + 1 + k - size;
                FACET(row, k) = cells[corner];
                EACH(x, axes) edges[k][x] = corners[corner * axes + x] - corners[apex * axes + x];
            }
            overhang = most(overhang, measure_corner(s, row, axes, edges));
            EACH(k, size - 1) shortest = least(shortest, METRIC(row, k));
        }
        s->overhang[vertex] = overhang, s->shortest_edge[vertex] = shortest;
    }
}

/* Put the `count` compressed rows of `starts` in `order`, and say where each entry comes from. */
static void reorder(long count, const idx *order, idx *starts, idx *old_starts, idx *sources) {
    long size = 0;
    memcpy(old_starts, starts, (count + 1) * sizeof(idx));
    EACH(new, count) {
        for (long k = old_starts[order[new]]; k < old_starts[order[new] + 1]; k++) sources[size++] = k;
        starts[new + 1] = size;
    }
}

static void move_values(long count, const idx *sources, double *values, double *spare) {
    memcpy(spare, values, count * sizeof(double));
    EACH(k, count) values[k] = spare[sources[k]];
}

static void move_vertices(long count, const idx *sources, const idx *labels, idx *vertices, idx *spare) {
    memcpy(spare, vertices, count * sizeof(idx));
    EACH(k, count) vertices[k] = labels[spare[sources[k]]];
}

/* Make vertex `order[k]` vertex k, of `count` local ones. `position` is the inverse of `order`.
   `sources` and `spare` have room for all rows, and for all neighbours. */
void renumber(Stencils *s, long count, const idx *order, const idx *position, idx *sources, double *spare) {
    long d = s->dimension, rows = s->row_starts[s->owned];
    move_values(s->owned, order, s->overhang, spare);
    move_values(s->owned, order, s->shortest_edge, spare);
    reorder(s->owned, order, s->row_starts, (idx *)spare, sources);
    EACH(c, d * (d + 1) / 2) move_values(rows, sources, &METRIC(0, c), spare);
    EACH(c, d) move_vertices(rows, sources, position, &FACET(0, c), (idx *)spare);
    reorder(count, order, s->neighbour_starts, (idx *)spare, sources);
    move_vertices(s->neighbour_starts[count], sources, position, s->neighbours, (idx *)spare);
}
