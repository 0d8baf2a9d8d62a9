/* Exponentially fitted rates, and how they follow a density. */
#include "discrete/loops.h"

static inline double fade(double ratio) { return ratio <= 1 ? 1 : ratio < 2 ? 2 - ratio : 0; }

/* The logarithm of the density that a cell's mean drift and noise hold in balance, at its corners.
   It solves stiffness · level = convection, and the last corner has the level 0. */
static void balance(long d, const double *galerkin, const double *stiffness, double *level) {
    double matrix[4][4] = {{0}};
    EACH(i, d + 1) level[i] = 0;
    EACH(i, d + 1) EACH(m, d) {
        long j = (i + m + 1) % (d + 1);
        level[i] += galerkin[i * d + m], level[j] -= galerkin[i * d + m];
        matrix[i][j] = stiffness[i * d + m], matrix[i][i] -= stiffness[i * d + m];
    }
    /* A direction with neither noise nor drift must not give 0/0. */
    EACH(i, d) matrix[i][i] += 1e-14 * matrix[i][i] + 1e-300;
    EACH(k, d) for (long i = k + 1; i < d; i++) {
        double factor = matrix[i][k] / matrix[k][k];
        for (long j = k + 1; j < d; j++) matrix[i][j] -= factor * matrix[k][j];
        level[i] -= factor * level[k];
    }
    level[d] = 0;
    for (long i = d - 1; i >= 0; i--) {
        for (long j = i + 1; j < d; j++) level[i] -= matrix[i][j] * level[j];
        level[i] /= matrix[i][i];
    }
}

/* Each cell's `fitted` entries and the `share` of them that it can take. A row of any `samples` has
   a doubt, and then what quadrature adds to the Péclet number of each edge (a, b > a). The slots of
   `weights` and `flows` gather the size of the conductance, and that times the Péclet number. */
void fit(long cells, long d, const idx *slots, const double *galerkin, const double *stiffness,
         const double *samples, double hopeless, double stiff, double *fitted, double *shares,
         double *weights, double *flows, double *peclets) {
    long pairs = d * (d + 1);
    EACH(c, cells) {
        long first = c * pairs;
        const double *sample = samples ? samples + c * (pairs / 2 + 1) : 0;
        double level[4], numbers[12], doubt = sample ? *sample++ : 0, gross = 0, plain = 0;
        balance(d, galerkin + first, stiffness + first, level);
        EACH(a, d) for (long b = a + 1; b <= d; b++) {
            long down = b * d + d + a - b, up = a * d + b - a - 1;
            double peclet = level[b] - level[a] + (sample ? *sample++ : 0), size = fabs(peclet);
            double against = size > 1e-100 ? size / expm1(size) : 1;
            numbers[down] = peclet, numbers[up] = -peclet;
            fitted[first + down] = -stiffness[first + down] * (against + most(peclet, 0));
            fitted[first + up] = -stiffness[first + down] * (against + most(-peclet, 0));
            doubt = most(doubt, size / hopeless);
        }
        EACH(m, pairs) {
            gross += fabs(fitted[first + m]);
            plain += fabs(galerkin[first + m]) + fabs(stiffness[first + m]);
        }
        double share = shares[c] = isfinite(gross) ? fade(most(doubt, gross / plain / stiff)) : 0;
        EACH(m, pairs) {
            if (share == 0) fitted[first + m] = numbers[m] = 0;
            double weight = share * fabs(stiffness[first + m]);
            weights[slots[first + m]] += weight, flows[slots[first + m]] += weight * numbers[m];
            if (peclets) peclets[first + m] = numbers[m];
        }
    }
}

/* Add the entries of each cell to the `wanted` slots, or to all. Its share of the fitted ones falls
   by the mean of what its edges have `carried`. */
void blend(long cells, long pairs, const idx *slots, const double *galerkin, const double *fitted,
           const double *shares, const double *carried, const bool *wanted, double *rates) {
    EACH(c, cells) {
        const idx *slot = slots + c * pairs;
        bool is_wanted = !wanted;
        if (wanted) EACH(m, pairs) is_wanted |= wanted[slot[m]];
        if (!is_wanted) continue;
        double lost = 0;
        if (carried) EACH(m, pairs) lost += carried[slot[m]];
        double share = shares[c] * (1 - lost / pairs);
        EACH(m, pairs) if (!wanted || wanted[slot[m]])
            rates[slot[m]] += share * fitted[c * pairs + m] + (1 - share) * galerkin[c * pairs + m];
    }
}

/* The switch. It leaves 0 at a `slight` steepness, and is flat as it reaches 1. Where nobody is, the
   steepness is NaN, and counts as 1. */
static inline double fitted_share(double steepness, double slight) {
    double missing = (1 - steepness) / (1 - slight);
    return missing > 0 ? most(1 - missing * missing * missing, 0) : 1;
}

/* How far each vertex is `held`, and whether that has `changed`. The steps of the density are measured
   as by `log_step` in fitting.py. */
void hold(GRAPH, const double *weights, const double *balanced, const double *resolved,
          double slight, const double *density, double *held, bool *changed) {
    EACH(i, n) {
        double steps = 0, here = fabs(density[i]);
        if (resolved[i] < 1) EDGES(k, i) {
            double there = fabs(density[columns[k]]), step = (there - here) / (there + here);
            step /= 3 - step * step, steps += weights[k] * step * step;
        }
        double share = fitted_share(resolved[i] + steps / balanced[i], slight);
        changed[i] = share != held[i], held[i] = share;
    }
}

/* The same for the `values` of a backward equation. Their steepness is the noise's term over the sum
   of both terms, as far as their slope is `aligned` with the drift. */
void govern(GRAPH, const double *weights, const double *peclets, const double *squares,
            const double *resolved, double slight, double aligned, const double *conductances,
            const double *rates, const double *values, double *held) {
    EACH(i, n) {
        double noise = 0, both = 0, along = 0, slopes = 0, steepness = 0;
        if (resolved[i] < 1) EDGES(k, i) {
            double rise = values[columns[k]] - values[i];
            noise += conductances[k] * rise, both += rates[k] * rise;
            along += weights[k] * peclets[k] * rise, slopes += weights[k] * rise * rise;
        }
        if (along * along > aligned * slopes * squares[i]) {
            steepness = fabs(noise) < fabs(both) ? fabs(noise / both) : 1;
            steepness *= 1 - fade(along * along / (aligned * slopes * squares[i]));
        }
        held[i] = fitted_share(resolved[i] + steepness, slight);
    }
}

/* In the `listed` rows: renew what each edge has `carried`, and ask for new sums. */
void renew_carried(GRAPH, const double *trust, const double *unfitted, const double *held,
                   double *carried, bool *wanted, double *rates, const idx *listed, long count) {
    EACH(a, count) EDGES(k, listed[a]) {
        carried[k] = trust[k] * (1 - (1 - unfitted[k]) * most(held[listed[a]], held[columns[k]]));
        wanted[k] = true, rates[k] = 0;
    }
}

/* Add the viscosity that those rows keep. */
void keep_viscosity(GRAPH, const double *excess, const double *carried, bool *wanted, double *rates,
                    const idx *listed, long count) {
    EACH(a, count) EDGES(k, listed[a]) rates[k] += (1 - carried[k]) * excess[k], wanted[k] = false;
}

/* Split their rates into monotone ones, and the viscosity that is taken away again. The monotone
   ones hold any viscosity of `waves`, and any rates that restore the velocity. */
void upwind(GRAPH, const double *incoming, const double *outgoing, const double *carried,
            const double *waves, const double *restoring_in, const double *restoring_out,
            double *monotone, double *leaving, double *extra, const idx *listed, long count) {
    EACH(a, count) {
        double sum = 0;
        EDGES(k, listed[a]) {
            double least_rate = least(least(incoming[k], outgoing[k]), 0), more = waves ? waves[k] : 0;
            extra[k] = least_rate - carried[k] * more;
            monotone[k] = incoming[k] - least_rate + more + (restoring_in ? restoring_in[k] : 0);
            sum += outgoing[k] - least_rate + more + (restoring_out ? restoring_out[k] : 0);
        }
        leaving[listed[a]] = sum;
    }
}

/* The transposed derivative of `blend`. It adds to the last three arrays. */
void pull_blend(long cells, long pairs, const idx *slots, const double *galerkin, const double *fitted,
                const double *shares, const double *carried, const double *cotangent,
                double *of_galerkin, double *of_fitted, double *of_carried) {
    EACH(c, cells) {
        long first = c * pairs;
        double lost = 0, of_share = 0;
        EACH(m, pairs) lost += carried[slots[first + m]];
        double share = shares[c] * (1 - lost / pairs);
        for (long p = first; p < first + pairs; p++) {
            of_fitted[p] += share * cotangent[slots[p]];
            of_galerkin[p] += (1 - share) * cotangent[slots[p]];
            of_share += (fitted[p] - galerkin[p]) * cotangent[slots[p]];
        }
        EACH(m, pairs) of_carried[slots[first + m]] -= shares[c] * of_share / pairs;
    }
}

/* That of the fitted entries. Their `cotangent` becomes that of the stiffness. The Péclet numbers of
   the edges (a, b > a) get theirs, and that which each pair's has besides. */
void pull_fit(long cells, long d, const double *stiffness, const double *peclets,
              const double *of_pairs, double *cotangent, double *of_peclets) {
    EACH(c, cells) EACH(a, d) for (long b = a + 1; b <= d; b++, of_peclets++) EACH(side, 2) {
        long p = c * d * (d + 1) + (side ? a * d + b - a - 1 : b * d + d + a - b);
        double peclet = peclets[p], against = fabs(peclet) > 1e-100 ? peclet / expm1(peclet) : 1;
        double along = peclet > 0 ? against + peclet : exp(peclet) * against;
        double slope = fabs(peclet) > 1e-4 ? along * (1 - against) / peclet : 0.5 + peclet / 6;
        *of_peclets += (side ? -1 : 1) * (of_pairs[p] - stiffness[p] * slope * cotangent[p]);
        cotangent[p] *= -along;
    }
}
