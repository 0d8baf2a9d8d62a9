/* The unlimited SDIRK step of a density whose matrix has a narrow band.
   Entry (i, j) is BAND(i, j). There is no pivoting, so the solves keep every sign. */
#include "equations/exchanges.c"

#define BAND(i, j) band[(i) * 2 * width + width + (j)]

typedef struct {
    long n, width;
    const idx *offsets, *columns;
    const double *incoming, *outgoing, *mass, *loss, *gain;
    const bool *held;
    double *band, *defect, dt;
} System;

/* M + dt (L* + loss), with rows of the identity where the density is held. The diagonal is left
   holding the inverses of the pivots. */
static void factorize(const System *s) {
    long n = s->n, width = s->width;
    const idx *offsets = s->offsets;
    double *band = memset(s->band, 0, n * (2 * width + 1) * sizeof(double));
    EACH(i, n) {
        BAND(i, i) = s->held[i] ? 1 : s->mass[i] + s->dt * s->loss[i];
        if (!s->held[i]) EDGES(k, i) {
            BAND(i, i) += s->dt * s->outgoing[k];
            BAND(i, (long)s->columns[k]) -= s->dt * s->incoming[k];
        }
    }
    EACH(k, n) {
        BAND(k, k) = 1 / BAND(k, k);
        for (long i = k + 1; i <= k + width && i < n; i++) {
            double factor = BAND(i, k) *= BAND(k, k);
#pragma omp simd
            for (long j = k + 1; j <= k + width; j++) BAND(i, j) -= factor * BAND(k, j);
        }
    }
}

/* Turn a right-hand side into the solution. */
static void substitute(const System *s, double *values) {
    long n = s->n, width = s->width;
    const double *band = s->band;
    EACH(i, n) {
        double value = values[i];
        for (long j = i > width ? i - width : 0; j < i; j++) value -= BAND(i, j) * values[j];
        values[i] = value;
    }
    for (long i = n - 1; i >= 0; i--) {
        double value = values[i];
        for (long j = i + width < n ? i + width : n - 1; j > i; j--) value -= BAND(i, j) * values[j];
        values[i] = value * BAND(i, i);
    }
}

/* As DensitySystem.solve, with the refinement that keeps the mass. */
static void solve(const System *s, double mass_rounding, const double *start, double *density) {
    const idx *offsets = s->offsets;
    double rounding = 0, previous = INFINITY;
    EACH(i, s->n) {
        double right = s->mass[i] * start[i] + s->dt * s->gain[i];
        density[i] = s->held[i] ? start[i] : right;
        rounding += mass_rounding * fabs(right);
    }
    substitute(s, density);
    while (true) {
        EACH(i, s->n) {
            Exact net = {0, 0};
            EDGES(k, i) add(&net, s->incoming[k] * density[s->columns[k]] - s->outgoing[k] * density[i]);
            double inflow = net.sum + net.lost - s->loss[i] * density[i];
            double gained = s->mass[i] * (start[i] - density[i]) + s->dt * s->gain[i];
            s->defect[i] = s->held[i] ? 0 : gained + s->dt * inflow;
        }
        double lost = fabs(exact_sum(s->defect, 0, s->n));
        if (!(rounding < lost && lost < previous / 2)) return;
        substitute(s, s->defect);
        EACH(i, s->n) density[i] += s->defect[i];
        previous = lost;
    }
}

static void damp(const System *s, const double *change, double *left) {
    EACH(i, s->n) left[i] = s->held[i] ? 0 : s->mass[i] * change[i];
    substitute(s, left);
}

/* That of keeps_range. */
static void find_range(const System *s, const double *growth, const double *start, double dt,
                       double *lower, double *upper) {
    double lowest = start[0], highest = start[0], drain = 0, supply = 0, decay = 0, rise = 0;
    EACH(i, s->n) {
        lowest = least(lowest, start[i]), highest = most(highest, start[i]);
        drain = least(drain, s->gain[i] / s->mass[i]), supply = most(supply, s->gain[i] / s->mass[i]);
        if (!s->held[i]) decay = least(decay, growth[i]), rise = most(rise, growth[i]);
    }
    *lower = least((lowest + dt * drain) * exp(dt * decay), lowest);
    *upper = (highest + dt * supply) * exp(least(dt * rise, 100));
}

/* Set the Dirichlet values, and book the mass that this adds. */
static void impose(long count, const int *holds, const double *values, const double *mass,
                   double *density, double *entered) {
    EACH(k, count) {
        long i = holds[k];
        entered[holds[count + k]] += mass[i] * (values[k] - density[i]);
        density[i] = values[k];
    }
}

/* `work` has six rows: the density, its error term, and room. Returns whether it keeps its range. */
long step(GRAPH, const double *incoming, const double *outgoing, long leak_count, const int *leaks,
          const double *flows, long hold_count, const int *holds, const double *values,
          const double *mass, const double *loss, const double *gain, const bool *held,
          const double *growth, double max_density, double diagonal, double mass_rounding,
          long width, double *band, double *work, long labels, double *entered, long is_new,
          double dt) {
    double *density = work, *error = work + n, *first = work + 2 * n, *second = work + 3 * n;
    double *room = work + 4 * n, lower, upper;
    System s = {n,    width, offsets, columns, incoming,     outgoing,     mass,
                loss, gain,  held,    band,    work + 5 * n, diagonal * dt};
    if (is_new) factorize(&s);
    EACH(k, labels) entered[k] = 0;
    impose(hold_count, holds, values, mass, density, entered);
    find_range(&s, growth, density, dt, &lower, &upper);
    solve(&s, mass_rounding, density, first);
    EACH(i, n) room[i] = density[i] + (1 / diagonal - 1) * (first[i] - density[i]);
    solve(&s, mass_rounding, room, second);
    EACH(i, n) {
        if (!(held[i] || (most(lower, 0) <= second[i] && second[i] <= least(upper, max_density))))
            return false;
        room[i] = (1 - diagonal) * first[i] + diagonal * second[i];
        error[i] = (second[i] - density[i] - (first[i] - density[i]) / diagonal) / (1 - diagonal);
        density[i] = second[i];
    }
    add_entering(n, offsets, columns, incoming, outgoing, leak_count, leaks, flows, hold_count,
                 holds, room, dt, entered);
    impose(hold_count, holds, values, mass, density, entered);
    damp(&s, error, room);
    EACH(i, n) room[i] = error[i] - room[i];
    damp(&s, room, error);
    return true;
}
