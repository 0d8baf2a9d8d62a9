/* The arrays of stencils.py. Column c of `facets` and of `metrics` starts at c * stride. */
#include "discrete/lanes.h"

typedef struct {
    long owned, dimension, stride;
    idx *row_starts, *facets, *neighbour_starts, *neighbours;
    double *metrics, *overhang, *shortest_edge;
} Stencils;

#define ROWS(row, vertex) for (long row = s->row_starts[vertex]; row < s->row_starts[(vertex) + 1]; row++)
#define FACET(row, c) s->facets[(c) * s->stride + (row)]
#define METRIC(row, c) s->metrics[(c) * s->stride + (row)]
