/* The passes of transport.py. */
#include "crowds/geometry.c"
#include "crowds/speed_law.c"

/* A share of max_density. Less stays, or it would decay into subnormal numbers, which are slow. */
#define LEAST_DENSITY 1e-100

/* The columns of a vertex's state. The rises are those of the density to the neighbours. */
enum { DENSITY, WALKING_SHARE, LEAST_RISE, MOST_RISE, SLOPE, COLUMNS = SLOPE + SPACE };
#define STATE(vertex) (states + (long)(vertex) * COLUMNS)

/* The net rate ∫ D_pH · (Dφ_a - Dφ_b) / corners, of the jumps from a to b. */
void find_rates(const Geometry *geometry, const double *pace, double *rates, const double *u, double tip) {
    const Geometry g = *geometry;
    memset(rates, 0, g.edge_count * sizeof(double));
    EACH(c, g.cell_count) {
        double values[CORNERS], slopes[CORNERS] = {0}, squared = 0; /* slopes[a] is Du · Dφ_a */
        UNROLLED(a, CORNERS) values[a] = u[CORNER(g, c, a)];
        if (values[0] == INFINITY) continue; /* No way leads out, so nobody moves. */
        PAIRS(a, b) {
            double term = g.couplings[PAIR(c, a, b)] * (values[b] - values[a]);
            slopes[a] += term, slopes[b] -= term;
        }
        UNROLLED(a, DIM) squared += slopes[a + 1] * (values[a + 1] - values[0]);
        double stretch = pace ? pace[c] * pace[c] : 1;
        double scale = g.corner_masses[c] * stretch / sqrt(most(stretch * squared, tip * tip));
        PAIRS(a, b) rates[g.sides[PAIR(c, a, b)]] += scale * (slopes[a] - slopes[b]);
    }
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
        double *state = STATE(i), rho = state[DENSITY] = in_range(&table, density[i]);
        double walking = waiting ? density[i] - waiting[i] : density[i];
        state[WALKING_SHARE] = walking > LEAST_DENSITY * table.max_density ? walking / rho : 0;
    }
}

void find_slopes(const Geometry *geometry, double *restrict states) {
    const Geometry g = *geometry;
    EACH(i, g.local) memset(STATE(i) + LEAST_RISE, 0, (COLUMNS - LEAST_RISE) * sizeof(double));
    EACH(e, g.edge_count) {
        double *a = STATE(g.ends[2 * e]), *b = STATE(g.ends[2 * e + 1]);
        double rise = b[DENSITY] - a[DENSITY], moments[SPACE];
        UNROLLED(x, SPACE) moments[x] = rise * g.halves[e * SPACE + x];
        a[LEAST_RISE] = least(a[LEAST_RISE], rise), a[MOST_RISE] = most(a[MOST_RISE], rise);
        UNROLLED(x, SPACE) a[SLOPE + x] += moments[x];
        b[LEAST_RISE] = least(b[LEAST_RISE], -rise), b[MOST_RISE] = most(b[MOST_RISE], -rise);
        UNROLLED(x, SPACE) b[SLOPE + x] += moments[x];
    }
    EACH(i, g.owned) {
        double *moments = STATE(i) + SLOPE, slopes[SPACE];
        UNROLLED(x, SPACE) slopes[x] = dot(g.fits + (i * SPACE + x) * SPACE, moments);
        UNROLLED(x, SPACE) moments[x] = slopes[x];
    }
}

INLINE double midpoint(const double *state, double change, double rise) {
    double low = most(least(rise, 0), -state[MOST_RISE]), high = least(most(rise, 0), -state[LEAST_RISE]);
    return state[DENSITY] + least(most(change, low), high);
}

#define BATCH 256

void find_fluxes(const Geometry *geometry, const double *rates, const double *states, double *fluxes,
                 double *inflow, const Table *law) {
    const Geometry g = *geometry;
    const Table table = *law;
    memset(inflow, 0, g.local * sizeof(double));
    /* In one loop the chain of dependent operations would be too long for edges to overlap. */
    for (long first = 0; first < g.edge_count; first += BATCH) {
        long count = g.edge_count - first < BATCH ? g.edge_count - first : BATCH;
        double midpoints[BATCH][2]; /* as seen from upstream and from downstream */
        EACH(k, count) {
            long e = first + k;
            const double *a = STATE(g.ends[2 * e]), *b = STATE(g.ends[2 * e + 1]);
            const double rise = b[DENSITY] - a[DENSITY], *half = g.halves + e * SPACE;
            /* An index and no branch, because no processor can predict which way an edge leads. */
            bool is_reversed = rates[e] < 0;
            midpoints[k][is_reversed] = midpoint(a, dot(a + SLOPE, half), rise);
            midpoints[k][!is_reversed] = midpoint(b, -dot(b + SLOPE, half), -rise);
        }
        EACH(k, count) {
            long e = first + k;
            double share = STATE(g.ends[2 * e + (rates[e] < 0)])[WALKING_SHARE];
            double flux = rates[e] * (godunov_flux(&table, midpoints[k][0], midpoints[k][1]) * share);
            fluxes[e] = flux, inflow[g.ends[2 * e]] -= flux, inflow[g.ends[2 * e + 1]] += flux;
        }
    }
}

void find_outflows(const double *states, const Table *law, long count, const idx *vertices,
                   const double *widths, double *flows) {
    EACH(k, count) {
        const double *state = STATE(vertices[k]);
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
