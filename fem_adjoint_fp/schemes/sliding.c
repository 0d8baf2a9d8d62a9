/* The least jumps that give a vertex its mean velocity back. */
#include "discrete/loops.h"

/* What a unit of the jumps' speed costs, against a unit of the velocity that stays missing. */
#define PRICE 1e-4

typedef double Vector[3];

static inline double dot(const double *a, const double *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

/* For a positive definite matrix, which is overwritten. */
static void solve(Vector *matrix, double *right) {
    EACH(k, 3) EACH(i, 3) if (i != k) {
        double factor = matrix[i][k] / matrix[k][k];
        EACH(j, 3) matrix[i][j] -= factor * matrix[k][j];
        right[i] -= factor * right[k];
    }
    EACH(i, 3) right[i] /= matrix[i][i];
}

/* The jumps along each of the `units` have the speed (unit · pull)⁺. The right `pull` minimises this
   convex function, whose `slope` and `bend` are found too. */
static double cost(long count, const Vector *units, const double *missing, const double *pull,
                   double *slope, Vector *bend) {
    EACH(x, 3) {
        slope[x] = PRICE * pull[x] - missing[x];
        EACH(y, 3) bend[x][y] = PRICE * (x == y);
    }
    EACH(m, count) if (dot(units[m], pull) > 0) EACH(x, 3) {
        slope[x] += dot(units[m], pull) * units[m][x];
        EACH(y, 3) bend[x][y] += units[m][x] * units[m][y];
    }
    return (dot(slope, pull) - dot(missing, pull)) / 2;
}

/* By Newton's method, with steps that are halved until they descend. Returns whether it settled. */
static bool settle(long count, const Vector *units, const double *missing, double *pull, Vector *bend) {
    Vector slope, step, trial;
    EACH(x, 3) pull[x] = missing[x];
    double now = cost(count, units, missing, pull, slope, bend);
    EACH(iteration, 100) {
        if (dot(slope, slope) <= 1e-20 * dot(missing, missing) + 1e-300) return true;
        memcpy(step, slope, sizeof step), solve(bend, step);
        double allowed = now + 1e-10 * fabs(now);
        for (double length = 1; length > 1e-10; length /= 2) {
            EACH(x, 3) trial[x] = pull[x] - length * step[x];
            if ((now = cost(count, units, missing, trial, slope, bend)) <= allowed) break;
        }
        memcpy(pull, trial, sizeof trial);
    }
    return false;
}

/* In the `listed` rows, the `added` rates that take `outgoing` to the mean velocity of `target`, times
   a share. A row of `shares` holds that, and a normal across which nothing is restored. A wall
   pushes back along its conormal, which is that normal plus a row of `skews`. With a
   `cotangent` of those rates, `added` receives that of `target` instead. Returns the failures. */
long restore(GRAPH, long axes, const double *vectors, const double *skews, const double *target,
             const idx *listed, long count, const double *shares,
             const double *outgoing, const double *cotangent, double *added) {
    long failures = 0;
    EACH(a, count) {
        long first = offsets[listed[a]], degree = offsets[listed[a] + 1] - first;
        Vector units[degree], missing = {0}, normal = {0}, push = {0}, pull = {0}, bend[3];
        double lengths[degree], share = shares[a * (axes + 1)];
        EACH(m, degree) added[first + m] = 0;
        if (share == 0) continue;
        EACH(x, axes) {
            normal[x] = shares[a * (axes + 1) + 1 + x];
            push[x] = normal[x] + skews[a * axes + x];
        }
        EACH(m, degree) {
            long k = first + m;
            EACH(x, 3) units[m][x] = x < axes ? vectors[k * axes + x] : 0;
            lengths[m] = sqrt(dot(units[m], units[m]));
            EACH(x, 3) {
                missing[x] += (target[k] - outgoing[k]) * units[m][x];
                units[m][x] /= lengths[m];
            }
        }
        double pressing = dot(missing, normal);
        EACH(x, 3) missing[x] -= pressing * push[x];
        failures += !settle(degree, units, missing, pull, bend);
        if (!cotangent) {
            EACH(m, degree) added[first + m] = share * most(dot(units[m], pull), 0) / lengths[m];
            continue;
        }
        Vector back = {0};
        EACH(m, degree) if (dot(units[m], pull) > 0)
            EACH(x, 3) back[x] += share * cotangent[first + m] * units[m][x] / lengths[m];
        solve(bend, back), pressing = dot(back, push);
        EACH(x, 3) back[x] -= pressing * normal[x];
        EACH(m, degree) added[first + m] = dot(back, units[m]) * lengths[m];
    }
    return failures;
}

/* In the `listed` rows, upwind each edge as far as agents are `piled` at both ends. A limiter would
   do so anyway, and spoil the velocity again. A negative conductance loses no more than its drift. */
void upwind_piles(GRAPH, const double *piled, double *incoming, double *outgoing,
                  const idx *listed, long count) {
    EACH(a, count) EDGES(k, listed[a]) {
        double needed = least(-least(incoming[k], outgoing[k]), fabs(incoming[k] - outgoing[k]));
        double added = least(piled[listed[a]], piled[columns[k]]) * most(needed, 0);
        incoming[k] += added, outgoing[k] += added;
    }
}

/* In the `listed` rows: the greatest step of the logarithm of a density to a neighbour. With `weights`
   also the square of its flux's velocity, the product of that with the drift, and its gradient over
   the force ε⁻¹ D_pH, up to a length of 1. Where nobody is, the step is infinite. */
void imbalance(GRAPH, long axes, const double *vectors, const idx *listed, long count,
               const double *weights, const double *peclets, const double *density, double *steps,
               double *sums, double *products, double *slopes) {
    EACH(a, count) {
        Vector slope = {0}, force = {0};
        steps[a] = sums[a] = products[a] = 0;
        EDGES(k, listed[a]) {
            double drop = log(density[listed[a]] / density[columns[k]]);
            steps[a] = isfinite(drop) ? most(steps[a], fabs(drop)) : INFINITY;
            if (!weights) continue;
            sums[a] += weights[k] * (drop - peclets[k]) * (drop - peclets[k]);
            products[a] += weights[k] * (peclets[k] - drop) * peclets[k];
            EACH(x, axes) {
                slope[x] += weights[k] * drop * vectors[k * axes + x];
                force[x] += weights[k] * peclets[k] * vectors[k * axes + x];
            }
        }
        double size = sqrt(most(dot(slope, slope), dot(force, force)));
        EACH(x, axes) slopes[a * axes + x] = isfinite(sums[a]) && size > 0 ? slope[x] / size : 0;
    }
}
