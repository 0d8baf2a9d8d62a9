/* One pass of the limiter of implicit steps. */
#include "equations/limiter.h"

/* A vertex with `credit` counts on what it receives to pay for what it gives. */
void hopeful_shares(GRAPH, const bool *active, const double *moved, const double *added,
                    const double *accepted, const bool *credit, const double *rooms,
                    const double *stocks, double *shares) {
    EACH(i, n) if (active[i]) {
        double outside = accepted[i] * added[i];
        double gains = most(outside, 0), losses = most(-outside, 0);
        EDGES(k, i) gains += most(moved[k], 0), losses += most(-moved[k], 0);
        shares[2 * i] = share(gains, rooms[i], credit[i] * losses);
        shares[2 * i + 1] = share(losses, stocks[i], credit[i] * gains);
    }
}

/* Mark the owned vertices with a share below 1, and their owned neighbours. */
void mark_cuts(GRAPH, const double *shares, bool *marked) {
    memset(marked, 0, n);
    EACH(i, n) if (least(shares[2 * i], shares[2 * i + 1]) < 1) {
        marked[i] = true;
        EDGES(k, i) if (columns[k] < n) marked[columns[k]] = true;
    }
}

/* Scale down `moved` and `accepted`, and renew the `net` gain. */
void cut(GRAPH, const bool *active, const double *shares, const double *added, double *moved,
         double *accepted, double *net) {
    EACH(i, n) if (active[i]) {
        EDGES(k, i) moved[k] = allowed_flux(moved[k], shares, i, columns[k]);
        accepted[i] *= shares[2 * i + !(added[i] > 0)];
        net[i] = exact_sum(moved, offsets[i], offsets[i + 1]) + accepted[i] * added[i];
    }
}
