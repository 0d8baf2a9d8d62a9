/* Measuring the cells and edges that geometry.py describes, for cells of DIM in SPACE. */
#include "discrete/gram.h"

typedef struct {
    long owned, local, cell_count, edge_count;
    idx *cells, *sides, *ends;
    double *couplings, *corner_masses, *halves, *fits, *masses;
} Geometry;

#define CORNERS (DIM + 1)
#define CORNER(g, cell, a) (g).cells[(cell) * CORNERS + (a)]
#define PAIRS(a, b) UNROLLED(b, CORNERS) UNROLLED(a, b)
#define PAIR(cell, a, b) ((cell) * (CORNERS * DIM / 2) + (b) * ((b) - 1) / 2 + (a))

/* Edges are numbered as the cells reach them, which suits the cache. Those from each vertex form a
   list, linked by `latest` and `earlier`. */
void number_edges(Geometry *g, int *latest, int *earlier) {
    EACH(i, g->local) latest[i] = -1;
    EACH(c, g->cell_count) PAIRS(a, b) {
        long first = CORNER(*g, c, a), second = CORNER(*g, c, b), edge = latest[first];
        while (edge >= 0 && g->ends[2 * edge + 1] != second) edge = earlier[edge];
        if (edge < 0) {
            edge = g->edge_count++;
            g->ends[2 * edge] = first, g->ends[2 * edge + 1] = second;
            earlier[edge] = latest[first], latest[first] = edge;
        }
        g->sides[PAIR(c, a, b)] = edge;
    }
}

/* Corner a of cell c stands at `points[c][turns[c][a]]`. */
void measure_cells(Geometry *g, const double *points, const uint8_t *turns, double corners_per_box) {
    EACH(c, g->cell_count) {
        double sides[DIM][SPACE], gram[DIM][DIM];
        const double *at[CORNERS];
        EACH(a, CORNERS) at[a] = points + (c * CORNERS + turns[c * CORNERS + a]) * SPACE;
        EACH(a, DIM) EACH(x, SPACE) sides[a][x] = at[a + 1][x] - at[0][x];
        EACH(a, DIM) EACH(b, DIM) gram[a][b] = dot(sides[a], sides[b]);
        double mass = g->corner_masses[c] = sqrt(invert(DIM, gram, ALL, gram)) / corners_per_box;
        EACH(b, CORNERS) if (CORNER(*g, c, b) < g->owned) g->masses[CORNER(*g, c, b)] += mass;
        PAIRS(a, b) {
            double coupling = a ? gram[a - 1][b - 1] : 0;
            if (!a) EACH(other, DIM) coupling -= gram[other][b - 1]; /* The hats add up to 1. */
            g->couplings[PAIR(c, a, b)] = coupling;
            EACH(x, SPACE) g->halves[g->sides[PAIR(c, a, b)] * SPACE + x] = (at[b][x] - at[a][x]) / 2;
        }
    }
}

void fit_gradients(Geometry *g, double normal_weight) {
    double(*fits)[SPACE][SPACE] = (void *)g->fits, (*halves)[SPACE] = (void *)g->halves;
    EACH(k, 2 * g->edge_count) if (g->ends[k] < g->owned)
        EACH(x, SPACE) EACH(y, SPACE) fits[g->ends[k]][x][y] += 2 * halves[k / 2][x] * halves[k / 2][y];
    EACH(i, g->owned) {
        double trace = 0;
        EACH(x, SPACE) trace += fits[i][x][x];
        EACH(x, SPACE) fits[i][x][x] += normal_weight * trace;
        invert(SPACE, fits[i], ALL, fits[i]);
    }
}
