/* An Euler stage of a density, and its flux correction. */
#include "discrete/lanes.h"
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

void transport(GRAPH, const double *mass, const double *incoming, const double *leaving,
               const double *density, const double *ghosts, const double *added, double dt,
               double *stepped) {
    EACH(i, n) {
        double arriving = 0, scale = dt / mass[i];
        EDGES(k, i) arriving += incoming[k] * AT(columns[k]);
        stepped[i] = density[i] + scale * (arriving - leaving[i] * density[i]);
        if (added) stepped[i] += scale * added[i];
    }
}

/* As limited_stage.py describes it. No owned neighbour lies more than `reach` ahead, but in the `tail`. */
typedef struct {
    long owned, reach, tail;
    const idx *offsets, *columns;
    const double *mass, *growth, *incoming, *leaving, *extra_in, *extra_out, *coupling;
    const bool *held;
    double ceiling;
    double *nodes, *stepped, *shares, *later, *moved;
    bool *cut;
} Stage;

/* What the neighbours of a vertex read of it: dt times its density, its unlimited change, and its
   own range. The second and the last are negated, so that one formula serves each pair. */
typedef struct { double carried, fall, low, depth; } Node;

/* Two edges of a row are summed at once, and a batch of rows is finished in wider vectors. */
#define BATCH 128
#define AHEAD 256

INLINE long batch(long first, long stop) { return stop - first < BATCH ? stop - first : BATCH; }

/* The monotone stage and the nodes, in one batch. Returns the lowest value. */
static double predict(const Stage *stage, long first, long count, const double *density,
                      const double *added, double dt) {
    static const double none[BATCH];
    const Stage s = *stage;
    Node *node = (Node *)s.nodes;
    const double *by_vertex[] = {s.mass, s.leaving, s.growth ? s.growth : s.mass, s.stepped};
    double lowest = 0, arrived[BATCH], extra[BATCH];
    EACH(b, count) {
        long k = s.offsets[first + b], end = s.offsets[first + b + 1];
        Pair arriving = {0}, more = {0};
        double here = density[first + b];
        /* The processor's own guesses fall behind among so many arrays. */
        __builtin_prefetch(s.incoming + k + AHEAD), __builtin_prefetch(s.extra_in + k + AHEAD);
        __builtin_prefetch(s.columns + k + 2 * AHEAD), __builtin_prefetch(node + first + b);
        __builtin_prefetch(by_vertex[b % 4] + first + b);
        if (s.extra_in == s.extra_out) for (; k + 1 < end; k += 2) {
            Pair there = {density[s.columns[k]], density[s.columns[k + 1]]};
            arriving += PAIR_AT(s.incoming + k) * there;
            more += PAIR_AT(s.extra_in + k) * (there - here);
        }
        arrived[b] = arriving[0] + arriving[1], extra[b] = more[0] + more[1];
        for (; k < end; k++) {
            arrived[b] += s.incoming[k] * density[s.columns[k]];
            extra[b] += s.extra_in[k] * density[s.columns[k]] - s.extra_out[k] * here;
        }
    }
    const double *source = added ? added + first : none, *rate = s.growth ? s.growth + first : none;
#pragma omp simd reduction(min : lowest)
    EACH(b, count) {
        long i = first + b;
        double here = density[i], scale = dt / s.mass[i];
        double next = here + scale * (arrived[b] - s.leaving[i] * here) + scale * source[b];
        /* A drift that compresses the density makes true new extrema. */
        double grown = here * (1 + dt * rate[b]);
        node[i].carried = dt * here, node[i].fall = here - next - scale * extra[b];
        node[i].low = least(next, least(most(grown, 0), here));
        node[i].depth = -most(next, most(grown, here));
        s.stepped[i] = next, lowest = least(lowest, next);
    }
    if (memchr(s.held + first, true, count)) EACH(b, count) if (s.held[first + b]) node[first + b].fall = 0;
    return lowest;
}

/* The mass that an edge would move, with one term of the consistent mass matrix's inverse. */
INLINE double wanted(const Stage *s, const Node *here, const Node *there, long k) {
    double amount = s->extra_in == s->extra_out
                        ? s->extra_in[k] * (there->carried - here->carried)
                        : s->extra_in[k] * there->carried - s->extra_out[k] * here->carried;
    return s->coupling ? amount + s->coupling[k] * (there->fall - here->fall) : amount;
}

/* An amount as a gain and a loss, of which one is 0. */
INLINE Pair parted(double amount) { return greater((Pair){amount, -amount}, (Pair){0}); }

/* The part of that which both ends can take. */
INLINE Pair allowed(Pair amount, Pair own, const double *shares, long other) {
    return amount * lesser(own, (Pair){shares[2 * other + 1], shares[2 * other]});
}

/* Of these gains and losses, at a vertex with this `value`, whose neighbours have this low and depth.
   `slack` widens their range, within that of a density. */
INLINE Pair shares_of(const Stage *s, Pair amounts, Pair range, const double *slack, double value, long i) {
    if (s->held[i]) return (Pair){1, 1};
    if (slack) range += (Pair){slack[2 * i], -slack[2 * i + 1]};
    range = greater(range, (Pair){0, -s->ceiling});
    Pair rooms = MARGIN * greater(s->mass[i] * (Pair){-range[1] - value, value - range[0]}, (Pair){0});
    /* As `share`, with no branch. `lesser` passes over the NaN of 0/0. */
    return lesser((Pair){1, 1}, greater(amounts - OVERCUT * (amounts - rooms), rooms) / amounts);
}

INLINE void set_shares(const Stage *s, Pair shares, long i) {
    *(Pair *)(s->shares + 2 * i) = shares, s->cut[i] = least(shares[0], shares[1]) < 1;
}

static void examine(const Stage *s, const double *slack, long i, double *values) {
    const Node *node = (const Node *)s->nodes;
    Pair amounts = {0}, range = PAIR_AT(&node[i].low);
    for (long k = s->offsets[i]; k < s->offsets[i + 1]; k++) {
        amounts += parted(wanted(s, node + i, node + s->columns[k], k));
        range = lesser(range, PAIR_AT(&node[s->columns[k]].low));
    }
    set_shares(s, shares_of(s, amounts, range, slack, s->stepped[i], i), i);
    values[i] = s->stepped[i] + (amounts[0] - amounts[1]) / s->mass[i];
}

/* The same for a batch, and faster, if the rates are symmetric. */
INLINE void glance(const Stage *stage, bool is_coupled, long first, long count, double *values) {
    const Stage s = *stage;
    const Node *node = (const Node *)s.nodes;
    double net[BATCH], gross[BATCH], low[BATCH], depth[BATCH], excess[BATCH];
    EACH(b, count) {
        const Node *here = node + first + b;
        long k = s.offsets[first + b], end = s.offsets[first + b + 1];
        Pair own = PAIR_AT(&here->carried), range = PAIR_AT(&here->low), sums = {0}, sizes = {0};
        if (is_coupled) __builtin_prefetch(s.coupling + k + AHEAD);
        __builtin_prefetch(values + first + b);
        for (; k + 1 < end; k += 2) {
            const Node *one = node + s.columns[k], *two = node + s.columns[k + 1];
            Pair to_one = PAIR_AT(&one->carried) - own, to_two = PAIR_AT(&two->carried) - own;
            Pair amounts = PAIR_AT(s.extra_in + k) * (Pair){to_one[0], to_two[0]};
            if (is_coupled) amounts += PAIR_AT(s.coupling + k) * (Pair){to_one[1], to_two[1]};
            sums += amounts, sizes += (Pair)((Bits)amounts & INT64_MAX);
            range = lesser(range, lesser(PAIR_AT(&one->low), PAIR_AT(&two->low)));
        }
        net[b] = sums[0] + sums[1], gross[b] = sizes[0] + sizes[1];
        if (k < end) {
            double amount = wanted(&s, here, node + s.columns[k], k);
            net[b] += amount, gross[b] += fabs(amount);
            range = lesser(range, PAIR_AT(&node[s.columns[k]].low));
        }
        low[b] = range[0], depth[b] = range[1];
    }
#pragma omp simd
    EACH(b, count) {
        double mass = s.mass[first + b], value = s.stepped[first + b];
        double room = least(-depth[b], s.ceiling) - value, stock = value - most(low[b], 0);
        values[first + b] = value + net[b] / mass;
        /* The gains and the losses are now at most gross ± net, whatever was rounded. */
        gross[b] *= 0.5 + 1e-14, net[b] /= 2;
        excess[b] = gross[b] + most(net[b] - mass * most(room, 0), -net[b] - mass * most(stock, 0));
    }
    long near[BATCH + 1], found = 0;
    EACH(b, count) near[found] = b, found += excess[b] > 0;
    EACH(a, found) {
        long b = near[a], i = first + b;
        Pair amounts = {gross[b] + net[b], gross[b] - net[b]};
        set_shares(&s, shares_of(&s, amounts, (Pair){low[b], depth[b]}, 0, s.stepped[i], i), i);
    }
}

/* The unlimited stage, which stands wherever neither a vertex nor a neighbour is `cut`. The shares
   of the others stay 1. It follows closely behind the monotone stage, whose data are then still in
   the cache. Returns whether that has a negative value. */
long attempt(const Stage *s, const double *density, const double *added, const double *slack,
             double dt, double *values) {
    double lowest = 0;
    memset(s->cut, false, s->owned);
    for (long first = s->tail; first < s->owned; first += BATCH)
        lowest = least(lowest, predict(s, first, batch(first, s->owned), density, added, dt));
    for (long first = 0, next = 0; first < s->owned; first += BATCH) {
        for (; next < s->tail && next < first + BATCH + s->reach; next += BATCH)
            lowest = least(lowest, predict(s, next, batch(next, s->tail), density, added, dt));
        long count = batch(first, s->owned);
        if (slack || s->extra_in != s->extra_out) EACH(b, count) examine(s, slack, first + b, values);
        else if (s->coupling) glance(s, true, first, count, values);
        else glance(s, false, first, count, values);
    }
    return lowest < 0;
}

/* Again beside the ghosts, once their nodes have come. */
void amend(const Stage *s, const idx *listed, long count, const double *slack, double *values) {
    EACH(a, count) examine(s, slack, listed[a], values);
}

/* Count those of the `listed` vertices as cut that lie beside a ghost which is. */
void mark_beside_ghosts(const Stage *s, const idx *listed, long count) {
    const idx *offsets = s->offsets;
    EACH(a, count) EDGES(k, listed[a]) {
        long j = s->columns[k];
        s->cut[listed[a]] |= j >= s->owned && least(s->shares[2 * j], s->shares[2 * j + 1]) < 1;
    }
}

/* At the `listed` vertices: move what the shares allow, and find the `later` shares of the rest.
   `moved` holds that rest for their edges alone, so that most of its pages are never touched. */
void limit(const Stage *stage, const idx *listed, long count, const double *slack, double *values) {
    const Stage s = *stage;
    const idx *offsets = s.offsets;
    const Node *node = (const Node *)s.nodes;
    double *restrict moved = s.moved;
    EACH(a, count) {
        long i = listed[a];
        const Node here = node[i];
        Pair own = PAIR_AT(s.shares + 2 * i), range = PAIR_AT(&here.low), taken = {0}, left = {0};
        EDGES(k, i) {
            long j = s.columns[k];
            Pair amount = parted(wanted(&s, &here, node + j, k));
            Pair part = allowed(amount, own, s.shares, j), rest = amount - part;
            taken += part, left += rest, *moved++ = rest[0] - rest[1];
            range = lesser(range, PAIR_AT(&node[j].low));
        }
        values[i] = s.stepped[i] + (taken[0] - taken[1]) / s.mass[i];
        *(Pair *)(s.later + 2 * i) = shares_of(&s, left, range, slack, values[i], i);
    }
}

/* Move what the `later` shares allow, and set the first ones back to 1. Returns the sum of what the
   vertices were refused. */
double retry(const Stage *stage, const idx *listed, long count, double *values) {
    const Stage s = *stage;
    const idx *offsets = s.offsets;
    const double *moved = s.moved;
    double refused = 0;
    EACH(a, count) {
        long i = listed[a];
        Pair own = PAIR_AT(s.later + 2 * i), taken = {0}, all = {0};
        EDGES(k, i) {
            Pair amount = parted(*moved++);
            taken += allowed(amount, own, s.later, s.columns[k]), all += amount;
        }
        values[i] += (taken[0] - taken[1]) / s.mass[i];
        refused += fabs((all[0] - taken[0]) - (all[1] - taken[1]));
        s.shares[2 * i] = s.shares[2 * i + 1] = 1;
    }
    return refused;
}

/* How far ahead of each vertex its last owned neighbour lies. */
void reaches(GRAPH, int *widest) {
    EACH(i, n) {
        widest[i] = 0;
        EDGES(k, i) if (columns[k] < n && columns[k] - i > widest[i]) widest[i] = columns[k] - i;
    }
}

/* The first vertex that lies more than `reach` ahead of a neighbour. */
long first_beyond(GRAPH, long reach) {
    long first = n;
    EACH(i, n) EDGES(k, i) if (columns[k] < first && columns[k] - i > reach) first = columns[k];
    return first;
}
