/* The mass that enters a density under each label. */
#include "discrete/loops.h"

/* `leaks` and `holds` have rows of vertices, of labels, and of the label under which what gathers
   at that vertex leaves, or -1. `flows` has the gains and the losses of the leaks. */
void add_entering(GRAPH, const double *incoming, const double *outgoing, long leak_count,
                  const int *leaks, const double *flows, long hold_count, const int *holds,
                  const double *density, double duration, double *entered) {
    EACH(a, leak_count) {
        double inflow = duration * (flows[a] - flows[leak_count + a] * density[leaks[a]]);
        entered[leaks[leak_count + a]] += inflow;
        if (leaks[2 * leak_count + a] >= 0) entered[leaks[2 * leak_count + a]] -= inflow;
    }
    EACH(a, hold_count) if (holds[2 * hold_count + a] >= 0) {
        long i = holds[a];
        double gathering = 0;
        EDGES(k, i) gathering += incoming[k] * density[columns[k]] - outgoing[k] * density[i];
        entered[holds[2 * hold_count + a]] -= duration * gathering;
    }
}
