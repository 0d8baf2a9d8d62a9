/* Exponentially fitted rates, and how they follow a density. */
#include "discrete/loops.h"

/* k B(-P), for the flow kP. */
static inline double fitted(double conductance, double flow) {
    double peclet = flow / conductance;
    return fabs(peclet) > 1e-100 ? -flow / expm1(-peclet) : conductance;
}

void fit(long count, const double *conductances, const double *flows, double *rates) {
    EACH(k, count) rates[k] = fitted(conductances[k], flows[k]);
}

/* A row of `samples` holds the turning of the drift in a cell, its edges' Péclet numbers, and
   their resistances. */
void read_entries(long cells, long d, long axes, const int *nodes, const double *points,
                  const double *volumes, const double *galerkin, const double *stiffness,
                  double viscosity, double *samples) {
    long pairs = d * (d + 1);
    EACH(c, cells) {
        /* Each entry of corner i's row convects -D_pH · Dφ_i times that corner's share of the cell. */
        const int *corner = nodes + c * (d + 1);
        double slope[axes], *sample = samples + c * (pairs + 1) + 1;
        EACH(x, axes) slope[x] = 0;
        EACH(i, d) {
            long p = c * pairs + (i + 1) * d;
            double part = -(galerkin[p] + stiffness[p]) * (d + 1) / volumes[c];
            EACH(x, axes) slope[x] += part * (points[corner[i + 1] * axes + x] - points[corner[0] * axes + x]);
        }
        EACH(a, d) for (long b = a + 1; b <= d; b++, sample++) EACH(x, axes) {
            double along = points[corner[b] * axes + x] - points[corner[a] * axes + x];
            sample[0] += slope[x] * along / viscosity, sample[pairs / 2] += along * along / viscosity;
        }
    }
}

void steepest(long cells, long pairs, const double *samples, double *result) {
    EACH(c, cells) {
        double largest = 0;
        EACH(e, pairs / 2) if (largest == largest)
            largest = most(fabs(samples[c * (pairs + 1) + 1 + e]), largest);
        result[c] = largest;
    }
}

/* Add the fitted flows and the rest of Galerkin's convection, cell by cell. Directed edge m of a
   cell has the Péclet number `signs[m]` times sample `places[m]`. With `trust`, a cell's share falls
   by its `blurring`; with `wanted`, only those slots are summed. */
void blend(long cells, long pairs, const idx *slots, const int *places, const double *signs,
           const double *samples, const double *galerkin, const double *stiffness,
           const double *shares, const double *blurring, const double *trust, const bool *wanted,
           double *flow, double *rest) {
    EACH(c, cells) {
        const idx *slot = slots + c * pairs;
        bool is_wanted = !wanted;
        if (wanted) EACH(m, pairs) is_wanted |= wanted[slot[m]];
        if (!is_wanted) continue;
        double share = shares[c], trusted = 0;
        if (trust) {
            EACH(m, pairs) trusted += trust[slot[m]];
            share *= 1 - blurring[c] * (trusted / pairs);
        }
        EACH(m, pairs) if (!wanted || wanted[slot[m]]) {
            long p = c * pairs + m;
            double part = -stiffness[p] * signs[m] * samples[c * (pairs + 1) + places[m]];
            if (isfinite(part)) flow[slot[m]] += share * part;
            rest[slot[m]] += (1 - share) * (galerkin[p] + stiffness[p]);
        }
    }
}

/* The net flux at each vertex, over that of its drift. */
void net_share(GRAPH, const double *incoming, const double *outgoing, const double *density,
               double *shares) {
    EACH(i, n) {
        double net = 0, drift = 0;
        EDGES(k, i) {
            double there = density[columns[k]];
            net += fabs(incoming[k] * there - outgoing[k] * density[i]);
            drift += fabs(incoming[k] - outgoing[k]) * least(there, density[i]);
        }
        shares[i] = net < drift ? net / drift : 1;
    }
}

/* How far each vertex is `held` in balance, and whether that has `changed`. */
void hold(long n, const double *ratios, double carried, double *held, bool *changed) {
    EACH(i, n) {
        double share = least(most(2 - ratios[i] / carried, 0), 1);
        changed[i] = share != held[i], held[i] = share;
    }
}

/* In the `listed` rows: renew the trust, and ask for new sums. */
void renew_trust(GRAPH, const double *most_trust, const double *unfitted, const double *held,
                 double *trust, bool *wanted, double *flow, double *rest, const idx *listed,
                 long count) {
    EACH(a, count) EDGES(k, listed[a]) {
        trust[k] = most_trust[k] * (1 - (1 - unfitted[k]) * most(held[listed[a]], held[columns[k]]));
        wanted[k] = true, flow[k] = rest[k] = 0;
    }
}

/* The accurate rates of those rows, in the place of their `rest`. */
void renew_rates(GRAPH, const double *conductances, const double *excess, const double *trust,
                 bool *wanted, const double *flow, double *rest, const idx *listed, long count) {
    EACH(a, count) EDGES(k, listed[a]) {
        rest[k] = rest[k] + fitted(conductances[k], flow[k]) + (1 - trust[k]) * excess[k];
        wanted[k] = false;
    }
}

/* Split them into monotone rates, and the least viscosity taken away again. */
void upwind(GRAPH, const double *incoming, const double *outgoing, double *monotone,
            double *leaving, double *extra, const idx *listed, long count) {
    EACH(a, count) {
        double sum = 0;
        EDGES(k, listed[a]) {
            extra[k] = least(least(incoming[k], outgoing[k]), 0);
            monotone[k] = incoming[k] - extra[k], sum += outgoing[k] - extra[k];
        }
        leaving[listed[a]] = sum;
    }
}
