/* Measuring the cells and edges that geometry.py describes. */
#include "discrete/loops.h"

typedef struct {
    long owned, local, cell_count, edge_count, corners, axes;
    idx *cells, *sides, *ends;
    double *couplings, *corner_masses, *halves, *fits, *masses;
} Geometry;

#define PAIRS(a, b, corners) UNROLLED(b, corners) UNROLLED(a, b)
#define PAIR(a, b) ((b) * ((b) - 1) / 2 + (a))

/* Edges are numbered as the cells reach them, which suits the cache. Those from each vertex form a
   list, linked by `latest` and `earlier`. */
void number_edges(Geometry *g, int *latest, int *earlier) {
    long size = g->corners;
    EACH(i, g->local) latest[i] = -1;
    EACH(c, g->cell_count) EACH(b, size) EACH(a, b) {
        long first = g->cells[c * size + a], second = g->cells[c * size + b], edge = latest[first];
        while (edge >= 0 && g->ends[2 * edge + 1] != second) edge = earlier[edge];
        if (edge < 0) {
            edge = g->edge_count++;
            g->ends[2 * edge] = first, g->ends[2 * edge + 1] = second;
            earlier[edge] = latest[first], latest[first] = edge;
        }
        g->sides[c * PAIR(0, size) + PAIR(a, b)] = edge;
    }
}

/* Invert a positive definite matrix in place by Gauss–Jordan, and return its determinant. */
static double invert(long size, double matrix[size][size]) {
    double determinant = 1;
    EACH(k, size) {
        double pivot = matrix[k][k];
        matrix[k][k] = 1, determinant *= pivot;
        EACH(column, size) matrix[k][column] /= pivot;
        EACH(row, size) if (row != k) {
            double factor = matrix[row][k];
            matrix[row][k] = 0;
            EACH(column, size) matrix[row][column] -= factor * matrix[k][column];
        }
    }
    return determinant;
}

/* Corner a of cell c stands at `points[c][turns[c][a]]`. */
void measure_cells(Geometry *g, const double *points, const uint8_t *turns, double corners_per_box) {
    long size = g->corners, axes = g->axes;
    double gram[size - 1][size - 1];
    EACH(c, g->cell_count) {
        const double *at[4];
        EACH(a, size) at[a] = points + (c * size + turns[c * size + a]) * axes;
        EACH(a, size - 1) EACH(b, size - 1) {
            gram[a][b] = 0;
            EACH(x, axes) gram[a][b] += (at[a + 1][x] - at[0][x]) * (at[b + 1][x] - at[0][x]);
        }
        double mass = g->corner_masses[c] = sqrt(invert(size - 1, gram)) / corners_per_box;
        EACH(b, size) {
            if (g->cells[c * size + b] < g->owned) g->masses[g->cells[c * size + b]] += mass;
            EACH(a, b) {
                long pair = c * PAIR(0, size) + PAIR(a, b);
                double coupling = a ? gram[a - 1][b - 1] : 0;
                if (!a) EACH(other, size - 1) coupling -= gram[other][b - 1]; /* The hats add up to 1. */
                g->couplings[pair] = coupling;
                EACH(x, axes) g->halves[g->sides[pair] * axes + x] = (at[b][x] - at[a][x]) / 2;
            }
        }
    }
}

void fit_gradients(Geometry *g, double normal_weight) {
    long axes = g->axes;
    double(*fits)[axes][axes] = (void *)g->fits, (*halves)[axes] = (void *)g->halves;
    EACH(k, 2 * g->edge_count) if (g->ends[k] < g->owned)
        EACH(x, axes) EACH(y, axes) fits[g->ends[k]][x][y] += 2 * halves[k / 2][x] * halves[k / 2][y];
    EACH(i, g->owned) {
        double trace = 0;
        EACH(x, axes) trace += fits[i][x][x];
        EACH(x, axes) fits[i][x][x] += normal_weight * trace;
        invert(axes, fits[i]);
    }
}
