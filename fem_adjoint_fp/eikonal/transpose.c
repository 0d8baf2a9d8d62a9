/* The derivatives of the Hopf–Lax updates. */
#include "eikonal/hopf_lax.h"

#define STEP 1e-5 /* of the central differences, as a share of the cost of crossing a cell */
#define TIE 1e-9

/* u above the vertex's, and the mean slowness along each edge. */
typedef struct { double u[3], slowness[3]; } Facet;

static Facet read_facet(const Stencils *s, const double *slowness, const double *u, long vertex, long row) {
    Facet facet;
    EACH(k, s->dimension) {
        facet.u[k] = u[FACET(row, k)] - u[vertex];
        facet.slowness[k] = edge_slowness(slowness, vertex, FACET(row, k));
    }
    return facet;
}

static double offer(const Stencils *s, long row, Facet facet) {
    return across(s, row, facet.u, facet.slowness);
}

/* Those of one facet's offer, in u at its vertices and in the slowness of the edges to them. */
static void differentiate(const Stencils *s, long row, Facet facet, double step, double *of_u, double *of_edges) {
    long d = s->dimension, ties = 0;
    double sum = 0, sigma = INFINITY, rest = offer(s, row, facet);
    EACH(k, d) {
        Facet raised = facet, lowered = facet;
        raised.u[k] += step, lowered.u[k] -= step;
        sum += of_u[k] = offer(s, row, raised) - offer(s, row, lowered);
        sigma = least(sigma, facet.slowness[k]);
    }
    /* The offer is homogeneous, so what the edges do not explain is the least slowness's. */
    EACH(k, d) {
        if ((of_u[k] /= sum)) rest -= of_u[k] * (facet.u[k] + METRIC(row, k) * facet.slowness[k]);
        ties += facet.slowness[k] <= (1 + TIE) * sigma;
    }
    EACH(k, d) of_edges[k] = of_u[k] * METRIC(row, k) + (facet.slowness[k] <= (1 + TIE) * sigma) * (rest / sigma / ties);
}

/* Each update's derivatives in its `own` slowness, and in u and the slowness on its facets; all
   start as zeros. Facets that offer the same value share it equally. */
void slopes(const Stencils *s, const double *slowness, const double *u, double *own, double *of_u,
            double *of_slowness) {
    long d = s->dimension;
    EACH(vertex, s->owned) {
        if (!(0 < u[vertex] && u[vertex] < INFINITY)) continue;
        long first = s->row_starts[vertex], ties = 0;
        double offers[s->row_starts[vertex + 1] - first], best = INFINITY;
        double scale = slowness[vertex] * s->shortest_edge[vertex];
        ROWS(row, vertex) {
            offers[row - first] = offer(s, row, read_facet(s, slowness, u, vertex, row));
            best = least(best, offers[row - first]);
        }
        ROWS(row, vertex) ties += offers[row - first] <= best + TIE * scale;
        ROWS(row, vertex) if (offers[row - first] <= best + TIE * scale) {
            Facet facet = read_facet(s, slowness, u, vertex, row);
            differentiate(s, row, facet, STEP * scale, of_u + row * d, of_slowness + row * d);
            EACH(k, d) of_u[row * d + k] /= ties, own[vertex] += of_slowness[row * d + k] /= 2 * ties;
        }
    }
}
