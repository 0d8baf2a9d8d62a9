/* Building a graph, and the passes over its edges, its rates and its cells. */
#include "discrete/loops.h"

static int compare(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

/* Compressed rows of the distinct pairs that start at the n vertices from `first` on. `offsets`
   starts as zeros. Returns the number of edges. */
long compress(long n, long first, long count, const int *starts, const int *ends, idx *offsets,
              int *sorted) {
    EACH(p, count) if (starts[p] >= first && starts[p] < first + n) offsets[starts[p] - first]++;
    EACH(i, n) offsets[i + 1] += offsets[i];
    EACH(p, count) if (starts[p] >= first && starts[p] < first + n)
        sorted[--offsets[starts[p] - first]] = ends[p];
    long size = 0;
    EACH(i, n) {
        long start = offsets[i], stop = offsets[i + 1];
        if (stop - start > 100) qsort(sorted + start, stop - start, sizeof(int), compare);
        offsets[i] = size;
        for (long p = start; p < stop; p++) {
            int j = sorted[p];
            long place = size;
            while (place > offsets[i] && sorted[place - 1] > j) place--;
            if (place > offsets[i] && sorted[place - 1] == j) continue;
            for (long k = size++; k > place; k--) sorted[k] = sorted[k - 1];
            sorted[place] = j;
        }
    }
    return offsets[n] = size;
}

/* The edge of each pair; 0 for one that starts on another rank. */
void find(long n, long first, const idx *offsets, const int *sorted, long count, const int *starts,
          const int *ends, idx *edges) {
    EACH(p, count) {
        long i = starts[p] - first, k = 0;
        if (i >= 0 && i < n) {
            k = offsets[i];
            for (long left = offsets[i + 1] - k; left > 1; left -= left / 2)
                k += sorted[k + left / 2] <= ends[p] ? left / 2 : 0;
        }
        edges[p] = k;
    }
}

/* In these two, each value serves for `repeats` positions in a row. */
void add_at(long count, long repeats, const idx *positions, const double *values, double *target) {
    EACH(c, count) EACH(m, repeats) target[positions[c * repeats + m]] += values[c];
}

void raise_at(long count, long repeats, const idx *positions, const double *values,
              double *target) {
    EACH(c, count) EACH(m, repeats) {
        double *slot = target + positions[c * repeats + m];
        if (*slot == *slot) *slot = most(values[c], *slot);
    }
}

void take(long count, const idx *positions, const double *values, double *taken) {
    EACH(k, count) taken[k] = values[positions[k]];
}

void take_in_rows(GRAPH, const idx *listed, long count, const idx *positions, const double *values,
                  double *taken) {
    EACH(a, count) EDGES(k, listed[a]) taken[k] = values[positions[k]];
}

void flood(GRAPH, const double *is_open, bool *marks, idx *stack) {
    long height = 0;
    EACH(i, n) if (marks[i]) stack[height++] = i;
    while (height) {
        long i = stack[--height];
        EDGES(k, i) if (is_open[k] && columns[k] < n && !marks[columns[k]])
            marks[stack[height++] = columns[k]] = true;
    }
}

static long list_marked(long n, const bool *marks, idx *listed) {
    long count = 0;
    for (const bool *next = marks; (next = memchr(next, true, marks + n - next));) {
        long start = next - marks, stop = start + 64 < n ? start + 64 : n;
        for (long i = start; i < stop; i++) listed[count] = i, count += marks[i];
        next = marks + stop;
    }
    return count;
}

/* Marks the neighbours of the marked vertices too, and lists all in order. Returns their count. */
long widen(GRAPH, bool *marks, idx *listed) {
    long count = list_marked(n, marks, listed);
    EACH(a, count) EDGES(k, listed[a]) if (columns[k] < n) marks[columns[k]] = true;
    return count ? list_marked(n, marks, listed) : 0;
}

void least_of_ends(GRAPH, const double *values, double *result) {
    EACH(i, n) EDGES(k, i) result[k] = least(values[i], values[columns[k]]);
}

void extremes(GRAPH, const double *lower, const double *upper, double *lowest, double *highest) {
    EACH(i, n) {
        double low = lower[i], high = upper[i];
        EDGES(k, i) low = least(low, lower[columns[k]]), high = most(high, upper[columns[k]]);
        lowest[i] = low, highest[i] = high;
    }
}

#define ROW_SUMS(term)                                                                             \
    EACH(i, n) {                                                                                   \
        double row = 0;                                                                            \
        EDGES(k, i) row += term;                                                                   \
        sums[i] = row;                                                                             \
    }

void row_sums(GRAPH, const double *values, double *sums) { ROW_SUMS(values[k]) }

void weighted_drop(GRAPH, const double *weights, const double *values, double *sums) {
    ROW_SUMS(weights[k] * (values[i] - values[columns[k]]))
}

void spreading(GRAPH, const double *incoming, const double *outgoing, double *sums) {
    ROW_SUMS(most(incoming[k] + outgoing[k], 0) / 2)
}

void drifting(GRAPH, const double *incoming, const double *outgoing, double *sums) {
    ROW_SUMS(fabs(outgoing[k] - incoming[k]) / 2)
}

void gathering(GRAPH, const double *incoming, const double *outgoing, double *sums) {
    ROW_SUMS(incoming[k] - outgoing[k])
}

void upwind_leaving(GRAPH, const double *incoming, const double *outgoing, double *sums) {
    ROW_SUMS(outgoing[k] - least(least(incoming[k], outgoing[k]), 0))
}

void exact_row_sums(GRAPH, const double *values, double *sums) {
    EACH(i, n) sums[i] = exact_sum(values, offsets[i], offsets[i + 1]);
}

void fluxes(GRAPH, const double *incoming, const double *outgoing, const double *density,
            double *result) {
    EACH(i, n) EDGES(k, i) result[k] = incoming[k] * density[columns[k]] - outgoing[k] * density[i];
}

/* Add each directed edge of each cell to its slot. `sums` has a row for each axis. */
void sum_edge_vectors(long cells, long d, long axes, const int *nodes, const double *points,
                      const idx *pair_slots, long slots, double *sums) {
    EACH(c, cells) EACH(i, d + 1) EACH(m, d) {
        const int *corner = nodes + c * (d + 1);
        long start = corner[i], end = corner[i + m + 1 > d ? i + m - d : i + m + 1], k = *pair_slots++;
        EACH(x, axes) sums[x * slots + k] += points[end * axes + x] - points[start * axes + x];
    }
}

/* The volume of each cell of dimension d; and if `stiffness` is given, the integral of the product
   of the gradients of the hat functions at the ends of each of its directed edges. */
void measure_cells(long cells, long d, long axes, const int *nodes, const double *points,
                   double *volumes, double *stiffness) {
    EACH(c, cells) {
        /* Gram and Schmidt's triangular factor of the Jacobian loses no digits on a thin cell. */
        const int *corner = nodes + c * (d + 1);
        double q[3][axes], r[3][3], slopes[4][3] = {{0}}, volume = 1;
        EACH(a, d) {
            EACH(x, axes) q[a][x] = points[corner[a + 1] * axes + x] - points[corner[0] * axes + x];
            EACH(b, a + 1) {
                double product = 0;
                EACH(x, axes) product += q[b][x] * q[a][x];
                r[b][a] = b < a ? product : sqrt(product);
                EACH(x, axes) q[a][x] = b < a ? q[a][x] - product * q[b][x] : q[a][x] / r[a][a];
            }
            volume *= r[a][a] / (a + 1);
        }
        volumes[c] = volume;
        if (!stiffness) continue;
        for (long a = d - 1; a >= 0; a--) EACH(x, d) {
            double slope = a == x;
            for (long b = a + 1; b < d; b++) slope -= r[a][b] * slopes[b + 1][x];
            slopes[0][x] -= slopes[a + 1][x] = slope / r[a][a];
        }
        EACH(i, d + 1) EACH(m, d) {
            long j = i + m + 1 > d ? i + m - d : i + m + 1;
            double product = 0;
            EACH(x, d) product += slopes[i][x] * slopes[j][x];
            *stiffness++ = volume * product;
        }
    }
}
