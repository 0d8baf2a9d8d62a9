/* The Hopf–Lax update (Bornemann and Rasch, 2006): the cheapest straight step from a vertex x to
   a facet opposite to it.

       u(x) = min over y = Σ λ_j x_j of  Σ λ_j u_j + cost(x, y)
       cost(x, y) = σ |y - x| + Σ λ_j |x_j - x| (σ_j - σ)

   Here σ_j is the mean of the slowness at x and at x_j, and σ is the least σ_j of the facet. Along
   an edge this cost is the trapezoidal rule. It is positive and does not depend on u, so the update
   is monotone and has one fixed point. Its second term is linear in y, so the minimum has a closed
   form. */
#include "eikonal/stencils.h"

#define JUST_ABOVE_ONE (1 + 0x1p-52)
/* A cap on σ alone keeps its square finite, and σ_j - σ a number where the way is blocked. */
#define LARGEST_SIGMA 1e100
/* A path closer than about this angle to an edge follows the edge, which costs 1e-12 of the step.
   Otherwise, on a grid, neighbours with equal values would pass round-off to and fro. */
#define LEAST_ANGLE 1e-6

INLINE double edge_slowness(const double *slowness, long start, long end) {
    return (slowness[start] + slowness[end]) / 2;
}

/* Keep a step uphill even if its cost is lost in rounding, as it is behind a dense jam. */
INLINE double above(double value, double lowest) { return most(value, lowest * JUST_ABOVE_ONE); }

/* This and the next minimise Σ λ_j v_j + σ |y - x| over a facet, which is convex in y. */
INLINE Lanes to_segments(Lanes v_j, Lanes v_k, Lanes sigma, Lanes l_j, Lanes l_k, Lanes dot) {
    /* The foot of the perpendicular from x divides the segment in the ratio part_j : part_k. */
    Lanes rise = v_k - v_j, part_j = l_j * l_j - dot, part_k = l_k * l_k - dot;
    Lanes base_squared = part_j + part_k, margin = LEAST_ANGLE * base_squared;
    /* The minimum is inside if the sum falls inwards from both ends. Infinite values fail this. */
    Flags is_inside = (rise * l_j < sigma * (part_j - margin)) & (sigma * (margin - part_k) < rise * l_k);
    Lanes spread = (l_j * l_k - dot) * (l_j * l_k + dot);
    Lanes normal = roots(maximum(spread * (sigma * sigma * base_squared - rise * rise), same(0)));
    Lanes inside = v_j + (rise * part_j + normal) / base_squared;
    Lanes at_an_end = minimum(v_j + sigma * l_j, v_k + sigma * l_k);
    return maximum(where(is_inside, inside, at_an_end), minimum(v_j, v_k) * JUST_ABOVE_ONE);
}

static double to_triangle(const double *v, double sigma, const double *l, const double *dots) {
    /* y = x_0 + α a + β b, where the sides a and b lead from x_0 to x_1 and x_2. */
    double origin_squared = l[0] * l[0];
    double along_a = origin_squared - dots[0], along_b = origin_squared - dots[1];
    double aa = along_a + l[1] * l[1] - dots[0], bb = along_b + l[2] * l[2] - dots[1];
    double ab = along_a + dots[2] - dots[1], scale = 1 / (aa * bb - ab * ab);
    double rise_a = v[1] - v[0], rise_b = v[2] - v[0];
    double slope_a = (bb * rise_a - ab * rise_b) * scale, slope_b = (aa * rise_b - ab * rise_a) * scale;
    double normal_squared = sigma * sigma - slope_a * rise_a - slope_b * rise_b;
    if (normal_squared > 0) {
        double foot_a = (bb * along_a - ab * along_b) * scale;
        double foot_b = (aa * along_b - ab * along_a) * scale;
        double height_squared = most(origin_squared - foot_a * along_a - foot_b * along_b, 0);
        double shift = sqrt(height_squared / normal_squared);
        double alpha = foot_a - shift * slope_a, beta = foot_b - shift * slope_b;
        if (least(least(alpha, beta), 1 - alpha - beta) > LEAST_ANGLE) {
            double gain = foot_a * rise_a + foot_b * rise_b + shift * normal_squared;
            return above(v[0] + gain, least(least(v[0], v[1]), v[2]));
        }
    }
    return lowest_lane(to_segments(
        (Lanes){v[0], v[0], v[1], v[1]}, (Lanes){v[1], v[2], v[2], v[2]}, same(sigma),
        (Lanes){l[0], l[0], l[1], l[1]}, (Lanes){l[1], l[2], l[2], l[2]},
        (Lanes){dots[0], dots[1], dots[2], dots[2]}));
}

/* The offer of one facet, from u at its vertices and the slowness of the edges to them. */
double across(const Stencils *s, long row, const double *u, const double *slowness) {
    long d = s->dimension;
    double sigma = LARGEST_SIGMA, v[3] = {0}, m[6] = {0};
    EACH(k, d * (d + 1) / 2) m[k] = METRIC(row, k);
    EACH(k, d) sigma = least(slowness[k], sigma);
    EACH(k, d) v[k] = u[k] + m[k] * (slowness[k] - sigma);
    if (d == 1) return above(v[0] + sigma * m[0], v[0]);
    if (d == 3) return to_triangle(v, sigma, m, m + 3);
    return to_segments(same(v[0]), same(v[1]), same(sigma), same(m[0]), same(m[1]), same(m[2]))[0];
}

/* Four at a time, and with no branch. */
INLINE double across_triangles(const Stencils *s, const double *slowness, const double *u, long vertex) {
    Lanes best = same(INFINITY);
    for (long row = s->row_starts[vertex], end = s->row_starts[vertex + 1]; row < end; row += WIDTH) {
        const idx *j = &FACET(row, 0), *k = &FACET(row, 1);
        Lanes l_j = loaded(&METRIC(row, 0)), s_j = (slowness[vertex] + gathered(slowness, j)) / 2;
        Lanes l_k = loaded(&METRIC(row, 1)), s_k = (slowness[vertex] + gathered(slowness, k)) / 2;
        Lanes sigma = minimum(minimum(s_j, s_k), same(LARGEST_SIGMA));
        Lanes v_j = gathered(u, j) + l_j * (s_j - sigma), v_k = gathered(u, k) + l_k * (s_k - sigma);
        Lanes offers = to_segments(v_j, v_k, sigma, l_j, l_k, loaded(&METRIC(row, 2)));
        best = minimum(best, where(first_lanes(end - row), offers, same(INFINITY)));
    }
    return lowest_lane(best);
}

/* The value that the neighbours of `vertex` offer it. */
double update(const Stencils *s, const double *slowness, const double *u, long vertex) {
    if (s->dimension == 2) return across_triangles(s, slowness, u, vertex);
    double best = INFINITY, values[3], edges[3];
    ROWS(row, vertex) {
        bool may_win = false;
        EACH(k, s->dimension) may_win |= (values[k] = u[FACET(row, k)]) < best;
        if (!may_win) continue;
        EACH(k, s->dimension) edges[k] = edge_slowness(slowness, vertex, FACET(row, k));
        best = least(best, across(s, row, values, edges));
    }
    return best;
}
