/* The passes of transport.py. Each is compiled for each number of corners or of axes. */
#include "crowds/geometry.c"
#include "crowds/speed_law.c"

/* A share of max_density. Less stays, or it would decay into subnormal numbers, which are slow. */
#define LEAST_DENSITY 1e-100

/* The columns of a vertex's state. The rises are those of the density to the neighbours. */
enum { DENSITY, WALKING_SHARE, LEAST_RISE, MOST_RISE, SLOPE };

#define FOR_COUNT(count, function, ...)                                                            \
    (count == 1 ? function(1, __VA_ARGS__) : count == 2 ? function(2, __VA_ARGS__) : function(3, __VA_ARGS__))

INLINE void add_rates(long d, const Geometry g, const double *pace, const double *u, double tip, double *rates) {
    long size = d + 1, pairs = PAIR(0, size);
    EACH(c, g.cell_count) {
        double values[4], slopes[4] = {0}, squared = 0; /* slopes[a] is Du · Dφ_a */
        UNROLLED(a, size) values[a] = u[g.cells[c * size + a]];
        if (values[0] == INFINITY) continue; /* No way leads out, so nobody moves. */
        PAIRS(a, b, size) {
            double term = g.couplings[c * pairs + PAIR(a, b)] * (values[b] - values[a]);
            slopes[a] += term, slopes[b] -= term;
        }
        UNROLLED(a, d) squared += slopes[a + 1] * (values[a + 1] - values[0]);
        double stretch = pace ? pace[c] * pace[c] : 1;
        double scale = g.corner_masses[c] * stretch / sqrt(most(stretch * squared, tip * tip));
        PAIRS(a, b, size) rates[g.sides[c * pairs + PAIR(a, b)]] += scale * (slopes[a] - slopes[b]);
    }
}

/* The net rate ∫ D_pH · (Dφ_a - Dφ_b) / corners, of the jumps from a to b. */
void find_rates(const Geometry *g, const double *pace, double *rates, const double *u, double tip) {
    memset(rates, 0, g->edge_count * sizeof(double));
    FOR_COUNT(g->corners - 1, add_rates, *g, pace, u, tip, rates);
}

/* `traffic` receives the net rate of leaving each vertex, and the rate of leaving or reaching it. */
double frequency(const Geometry *g, const double *rates, double *traffic, double excess,
                 double forward, double backward, const double *exits, const double *entrances) {
    memset(traffic, 0, 2 * g->local * sizeof(double));
    EACH(e, g->edge_count) {
        double rate = rates[e], *a = traffic + 2L * g->ends[2 * e], *b = traffic + 2L * g->ends[2 * e + 1];
        a[0] += rate, a[1] += fabs(rate);
        b[0] -= rate, b[1] += fabs(rate);
    }
    /* At any density either the demand or the supply is constant, so the bounds do not add up.
       A midpoint may be twice as dense as its vertex, or have twice its free space. */
    double fastest = 0;
#pragma omp simd reduction(max : fastest)
    EACH(i, g->owned) {
        double leaving = forward * (excess * (traffic[2 * i + 1] + traffic[2 * i]) / 2 + exits[i]);
        double arriving = backward * (excess * (traffic[2 * i + 1] - traffic[2 * i]) / 2 + entrances[i]);
        fastest = most(fastest, most(leaving, arriving) / g->masses[i]);
    }
    return fastest;
}

void begin_states(const Geometry *g, double *states, const Table *law, const double *density,
                  const double *waiting) {
    const Table table = *law;
    EACH(i, g->owned) {
        double *state = states + i * (SLOPE + g->axes), rho = state[DENSITY] = in_range(&table, density[i]);
        double walking = waiting ? density[i] - waiting[i] : density[i];
        state[WALKING_SHARE] = walking > LEAST_DENSITY * table.max_density ? walking / rho : 0;
    }
}

INLINE void fit_slopes(long axes, const Geometry g, double *restrict states) {
    long width = SLOPE + axes;
    EACH(i, g.local) memset(states + i * width + LEAST_RISE, 0, (width - LEAST_RISE) * sizeof(double));
    EACH(e, g.edge_count) {
        double *a = states + g.ends[2 * e] * width, *b = states + g.ends[2 * e + 1] * width;
        double rise = b[DENSITY] - a[DENSITY], moments[3];
        UNROLLED(x, axes) moments[x] = rise * g.halves[e * axes + x];
        a[LEAST_RISE] = least(a[LEAST_RISE], rise), a[MOST_RISE] = most(a[MOST_RISE], rise);
        UNROLLED(x, axes) a[SLOPE + x] += moments[x];
        b[LEAST_RISE] = least(b[LEAST_RISE], -rise), b[MOST_RISE] = most(b[MOST_RISE], -rise);
        UNROLLED(x, axes) b[SLOPE + x] += moments[x];
    }
    EACH(i, g.owned) {
        double *moments = states + i * width + SLOPE, slopes[3] = {0};
        UNROLLED(x, axes) UNROLLED(y, axes) slopes[x] += g.fits[(i * axes + x) * axes + y] * moments[y];
        UNROLLED(x, axes) moments[x] = slopes[x];
    }
}

void find_slopes(const Geometry *g, double *states) { FOR_COUNT(g->axes, fit_slopes, *g, states); }

INLINE double midpoint(const double *state, double change, double rise) {
    double low = most(least(rise, 0), -state[MOST_RISE]), high = least(most(rise, 0), -state[LEAST_RISE]);
    return state[DENSITY] + least(most(change, low), high);
}

#define BATCH 256

INLINE void add_fluxes(long axes, const Geometry g, const Table table, const double *rates,
                       const double *states, double *fluxes, double *inflow) {
    /* In one loop the chain of dependent operations would be too long for edges to overlap. */
    for (long first = 0; first < g.edge_count; first += BATCH) {
        long count = g.edge_count - first < BATCH ? g.edge_count - first : BATCH;
        double midpoints[BATCH][2]; /* as seen from upstream and from downstream */
        EACH(k, count) {
            long e = first + k;
            const double *a = states + g.ends[2 * e] * (SLOPE + axes);
            const double *b = states + g.ends[2 * e + 1] * (SLOPE + axes);
            double rise = b[DENSITY] - a[DENSITY], from_a = 0, from_b = 0;
            UNROLLED(x, axes) {
                from_a += a[SLOPE + x] * g.halves[e * axes + x];
                from_b -= b[SLOPE + x] * g.halves[e * axes + x];
            }
            /* An index and no branch, because no processor can predict which way an edge leads. */
            bool is_reversed = rates[e] < 0;
            midpoints[k][is_reversed] = midpoint(a, from_a, rise);
            midpoints[k][!is_reversed] = midpoint(b, from_b, -rise);
        }
        EACH(k, count) {
            long e = first + k;
            double share = states[g.ends[2 * e + (rates[e] < 0)] * (SLOPE + axes) + WALKING_SHARE];
            double flux = rates[e] * (godunov_flux(&table, midpoints[k][0], midpoints[k][1]) * share);
            fluxes[e] = flux, inflow[g.ends[2 * e]] -= flux, inflow[g.ends[2 * e + 1]] += flux;
        }
    }
}

void find_fluxes(const Geometry *g, const double *rates, const double *states, double *fluxes,
                 double *inflow, const Table *law) {
    memset(inflow, 0, g->local * sizeof(double));
    FOR_COUNT(g->axes, add_fluxes, *g, *law, rates, states, fluxes, inflow);
}

void find_outflows(const Geometry *g, const double *states, const Table *law, long count,
                   const idx *vertices, const double *widths, double *flows) {
    EACH(k, count) {
        const double *state = states + vertices[k] * (SLOPE + g->axes);
        double demanded = flux_at(law, least(state[DENSITY], law->critical_density));
        flows[k] = widths[k] * demanded * state[WALKING_SHARE];
    }
}

void euler(long n, const double *mass, const double *inflow, const double *density, double dt,
           double *out) {
#pragma omp simd
    EACH(i, n) out[i] = density[i] + dt / mass[i] * inflow[i];
}

long count_outside(long n, const double *density, double max_density) {
    long count = 0;
#pragma omp simd reduction(+ : count)
    EACH(i, n) count += !((density[i] >= 0) & (density[i] <= max_density));
    return count;
}
