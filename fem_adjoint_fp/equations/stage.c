/* An Euler stage of a density, and its flux correction. */
#include "equations/limiter.h"

double weighted_norm(long n, const double *mass, const double *values, const bool *left_out) {
    double norm = 0;
#pragma omp simd reduction(+ : norm)
    EACH(i, n) norm += mass[i] * fabs(values[i]);
    if (!left_out || !memchr(left_out, true, n)) return norm;
    norm = 0;
    EACH(i, n) norm += left_out[i] ? 0 : mass[i] * fabs(values[i]);
    return norm;
}

/* The ghosts stand apart, since joining them would copy the whole density. */
#define AT(j) ((j) < n ? density[j] : ghosts[(j) - n])

static inline double euler(double here, double net, double scale, const double *added, long i) {
    double stepped = here + scale * net;
    return added ? stepped + scale * added[i] : stepped;
}

void transport(GRAPH, const double *mass, const double *incoming, const double *leaving,
               const double *density, const double *ghosts, const double *added, double dt,
               double *stepped) {
    EACH(i, n) {
        double arriving = 0;
        EDGES(k, i) arriving += incoming[k] * AT(columns[k]);
        stepped[i] = euler(density[i], arriving - leaving[i] * density[i], dt / mass[i], added, i);
    }
}

/* What the neighbours of a vertex read of it: its unlimited change, and its own range. */
typedef struct { double density, change, low, high; } Node;

/* The monotone stage, and the nodes. Returns whether a value is negative. */
long predict(GRAPH, const double *mass, const double *growth, const bool *held, double *nodes,
             double *stepped, const double *incoming, const double *leaving,
             const double *extra_in, const double *extra_out, const double *density,
             const double *added, double dt) {
    Node *node = (Node *)nodes;
    double lowest = 0;
    EACH(i, n) {
        double here = density[i], arriving = 0, extra = 0, scale = dt / mass[i];
        EDGES(k, i) {
            double there = density[columns[k]];
            arriving += incoming[k] * there;
            extra += extra_in[k] * there - extra_out[k] * here;
        }
        double next = stepped[i] = euler(here, arriving - leaving[i] * here, scale, added, i);
        /* A drift that compresses the density makes true new extrema. */
        double grown = growth ? here * (1 + dt * growth[i]) : here;
        node[i] = (Node){here, held[i] ? 0 : next - here + scale * extra,
                         least(next, least(most(grown, 0), here)), most(next, most(grown, here))};
        lowest = least(lowest, next);
    }
    return lowest < 0;
}

typedef struct { double gains, losses, low, high; } Row;

/* The mass that each edge would move, with one term of the consistent mass matrix's inverse. */
INLINE Row
survey(const idx *offsets, const idx *columns, const Node *node, const double *extra_in,
       const double *extra_out, const double *coupling, double dt, long i, double *moved) {
    Node here = node[i];
    Row row = {0, 0, here.low, here.high};
    EDGES(k, i) {
        const Node *there = node + columns[k];
        double amount = dt * (extra_in[k] * there->density - extra_out[k] * here.density);
        if (coupling) amount += coupling[k] * (here.change - there->change);
        if (moved) moved[k] = amount;
        double gain = (amount + fabs(amount)) / 2;
        row.gains += gain, row.losses += gain - amount;
        row.low = least(row.low, there->low), row.high = most(row.high, there->high);
    }
    return row;
}

/* `slack` widens the range of the neighbours, within that of a density. */
INLINE bool
set_shares(Row *row, const double *slack, double ceiling, bool held, double mass, double value,
           long i, double *shares) {
    if (slack) row->low += slack[2 * i], row->high += slack[2 * i + 1];
    row->low = held ? -INFINITY : most(row->low, 0);
    row->high = held ? INFINITY : least(row->high, ceiling);
    shares[2 * i] = share(row->gains, most(mass * (row->high - value), 0), 0);
    shares[2 * i + 1] = share(row->losses, most(mass * (value - row->low), 0), 0);
    return least(shares[2 * i], shares[2 * i + 1]) < 1;
}

/* The unlimited stage, which stands wherever neither a vertex nor a neighbour is `cut`. */
void attempt(GRAPH, const double *mass, const bool *held, const double *nodes,
             const double *stepped, double ceiling, double *shares, bool *cut,
             const double *extra_in, const double *extra_out, const double *coupling,
             const double *slack, double dt, double *values) {
    const Node *node = (const Node *)nodes;
    EACH(i, n) {
        Row row = coupling ? survey(offsets, columns, node, extra_in, extra_out, coupling, dt, i, 0)
                           : survey(offsets, columns, node, extra_in, extra_out, 0, dt, i, 0);
        cut[i] = set_shares(&row, slack, ceiling, held[i], mass[i], stepped[i], i, shares);
        values[i] = stepped[i] + (row.gains - row.losses) / mass[i];
    }
}

/* At the `listed` vertices: move what the shares allow, and find the `later` shares of the rest. */
void limit(GRAPH, const double *mass, const bool *held, const double *nodes, const double *stepped,
           double ceiling, const double *shares, double *later, double *moved, const idx *listed,
           long count, const double *extra_in, const double *extra_out, const double *coupling,
           const double *slack, double dt, double *values) {
    EACH(a, count) {
        long i = listed[a];
        Row row = survey(offsets, columns, (const Node *)nodes, extra_in, extra_out, coupling, dt,
                         i, moved);
        double net = row.gains = row.losses = 0;
        EDGES(k, i) {
            double amount = allowed_flux(moved[k], shares, i, columns[k]);
            net += amount, moved[k] -= amount;
            row.gains += most(moved[k], 0), row.losses += most(-moved[k], 0);
        }
        values[i] = stepped[i] + net / mass[i];
        set_shares(&row, slack, ceiling, held[i], mass[i], values[i], i, later);
    }
}

/* Move what the `later` shares allow. Returns the sum of what the vertices were refused. */
double retry(GRAPH, const double *mass, const double *later, const double *moved,
             const idx *listed, long count, double *values) {
    double refused = 0;
    EACH(a, count) {
        long i = listed[a];
        double net = 0, left = 0;
        EDGES(k, i) {
            double amount = allowed_flux(moved[k], later, i, columns[k]);
            net += amount, left += moved[k] - amount;
        }
        values[i] += net / mass[i], refused += fabs(left);
    }
    return refused;
}
