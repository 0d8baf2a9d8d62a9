/* The one-sided slopes of u, for WIDTH vertices at a time.
 *
 * Edges are in the sliced ELLPACK format (Kreutzer et al., 2014): a slice of vertices has as many
 * slots as the most edges of any of them, and a spare place holds an edge of no length or weight.
 * In arrays of the vertices the vertex runs fastest, then the axis, and then the side.
 * Before this text stand the sizes of rays.c, and SLIGHT, KINK and STEEPENING. */
#include "discrete/lanes.h"
#include "schemes/godunov/bends.c"
#include "schemes/godunov/rays.c"

typedef struct { Lanes vector[SPACE], inverse_length, weights[RAYS]; } slot;

INLINE Lanes magnitude(Lanes a) { return (Lanes)((Flags)a & INT64_MAX); }

/* One column of a `table` with a row of SPACE numbers for each vertex. */
INLINE Lanes column(const double *table, const idx *at) {
  return (Lanes){table[at[0] * (long)SPACE], table[at[1] * (long)SPACE], table[at[2] * (long)SPACE],
                 table[at[3] * (long)SPACE]};
}

/* Into the first WIDTH `values`, or as many as are `left`. */
INLINE void store(double *values, Lanes a, long left) {
  if (__builtin_expect(left >= WIDTH, 1)) memcpy(values, &a, sizeof a);
  else UNROLLED(l, WIDTH) if (l < left) values[l] = a[l];
}

INLINE void own_ends(long first, long count, idx *own) {
  UNROLLED(l, WIDTH) own[l] = first + l < count ? first + l : first;
}

/* Fill the slots, which start as zeros, and sum each ray's weights. */
void pack(long count, const long *slices, const idx *offsets, const idx *columns,
          const double *vectors, const double *lengths, const double *weights, const double *fits,
          idx *neighbours, Lanes *packed, Lanes *slot_fits, double *sums) {
  slot *slots = (slot *)packed;
  for (long first = 0; first < count; first += WIDTH, slices++) {
    idx own[WIDTH];
    own_ends(first, count, own);
    for (long s = slices[0]; s < slices[1]; s++)
      EACH(l, WIDTH) {
        long i = first + l, k = offsets[own[l]] + s - slices[0];
        neighbours[s * WIDTH + l] = own[l];
        if (i >= count || k >= offsets[i + 1]) continue;
        neighbours[s * WIDTH + l] = columns[k], slots[s].inverse_length[l] = 1 / lengths[k];
        EACH(x, SPACE)
          slots[s].vector[x][l] = vectors[k * SPACE + x], slot_fits[s * SPACE + x][l] = fits[k * SPACE + x];
        UNROLLED(ray, RAYS) {
          double weight = weights[k * RAYS + ray % DIM * 2 + ray / DIM];
          slots[s].weights[ray][l] = weight, sums[ray * count + i] += weight;
        }
      }
  }
}

/* The least-squares gradient of u, in a row for each vertex. */
void fit_gradients(long count, const long *slices, const idx *neighbours,
                   const Lanes *fits, const double *u, double *gradients) {
  for (long first = 0; first < count; first += WIDTH, slices++) {
    idx own[WIDTH];
    own_ends(first, count, own);
    Lanes here = gathered(u, own), sums[SPACE] = {{0}};
    for (long s = slices[0]; s < slices[1]; s++) {
      Lanes rise = gathered(u, neighbours + s * WIDTH) - here;
      UNROLLED(x, SPACE) sums[x] += fits[s * SPACE + x] * rise;
    }
    UNROLLED(l, WIDTH) if (first + l < count)
      UNROLLED(x, SPACE) gradients[(first + l) * SPACE + x] = sums[x][l];
  }
}

/* As far as both ends of an edge agree on it, by van Albada, van Leer and Roberts (1982). */
INLINE Lanes curvature(Lanes rise, const Lanes *vector, const Lanes *near, const Lanes *far,
                       long is_central) {
  Lanes here = rise, there = -rise, zero = {0};
  Lanes slope_here = zero, slope_there = zero, length = zero; /* all squared */
  UNROLLED(x, SPACE) {
    here -= near[x] * vector[x], there += far[x] * vector[x];
    slope_here += near[x] * near[x], slope_there += far[x] * far[x];
    length += vector[x] * vector[x];
  }
  Lanes slight = SLIGHT * SLIGHT * minimum(slope_there, slope_here) * length;
  Lanes size = here * here + there * there + 2 * slight;
  Lanes limited = where(size > 0, (here + there) * ((here * there + slight) / size), zero);
  if (!is_central) return limited;
  /* This is O(h) or less where u is smooth, and O(1) at a kink. */
  Lanes rough = magnitude(here - there) / (KINK * (magnitude(here) + magnitude(there) + magnitude(rise)));
  rough *= rough;
  return where(here != there, limited + (here - limited) / (1 + rough * rough), limited);
}

/* The `plain` slopes, and the steepest slope along a ray or an edge. At order 2 also the `sharp`
 * ones, without the curvature of u, and how far the lowest and the highest neighbour lie off. */
void read_slopes(long count, const long *slices, const idx *neighbours, const Lanes *packed,
                 const double *u, const double *gradients, double *plain, double *radii,
                 double *sharp, double *falls, double *climbs, long order, long is_central) {
  for (long first = 0; first < count; first += WIDTH, slices++) {
    idx own[WIDTH];
    own_ends(first, count, own);
    long width = slices[1] - slices[0], left = count - first;
    const idx *far_ends = neighbours + slices[0] * WIDTH;
    const slot *edges = (const slot *)packed + slices[0];
    Lanes here = gathered(u, own), rises[width + 1], radius = {0}, lowest = {0}, highest = {0};
    Lanes slopes[RAYS] = {{0}};
    EACH(s, width) {
      Lanes rise = rises[s] = gathered(u, far_ends + s * WIDTH) - here;
      radius = maximum(radius, magnitude(rise) * edges[s].inverse_length);
      lowest = minimum(lowest, rise), highest = maximum(highest, rise);
      UNROLLED(ray, RAYS) slopes[ray] += edges[s].weights[ray] * rise;
    }
    UNROLLED(ray, RAYS) {
      radius = maximum(radius, magnitude(slopes[ray]));
      store(plain + ray * count + first, slopes[ray], left);
    }
    store(radii + first, radius, left);
    if (order == 1) continue;
    store(falls + first, -lowest, left), store(climbs + first, highest, left);

    Lanes near[SPACE], far[SPACE], sharpened[RAYS] = {{0}};
    UNROLLED(x, SPACE) near[x] = column(gradients + x, own);
    EACH(s, width) {
      UNROLLED(x, SPACE) far[x] = column(gradients + x, far_ends + s * WIDTH);
      rises[s] -= curvature(rises[s], edges[s].vector, near, far, is_central);
    }
    EACH(s, width) UNROLLED(ray, RAYS) sharpened[ray] += edges[s].weights[ray] * rises[s];
    UNROLLED(ray, RAYS) store(sharp + ray * count + first, sharpened[ray], left);
  }
}

/* Hold `slopes` to what the range of the neighbours allows. List the `rows` where one changed. */
long limit_slopes(long count, const double *sums, const double *falls, const double *climbs,
                  const bool *is_exempt, double *slopes, long *rows) {
  long changed = 0;
  for (long first = 0; first < count; first += WIDTH) {
    if (first + WIDTH <= count) {
      Lanes fall = loaded(falls + first), climb = loaded(climbs + first);
      Flags is_out = {0};
      UNROLLED(ray, RAYS) {
        long at = ray * count + first;
        Lanes slope = loaded(slopes + at), scale = STEEPENING * loaded(sums + at);
        is_out |= (slope < -scale * fall) | (slope > scale * climb);
      }
      if (!(is_out[0] | is_out[1] | is_out[2] | is_out[3])) continue;
    }
    for (long i = first; i < first + WIDTH && i < count; i++) {
      int is_changed = 0;
      for (long at = i; at < RAYS * count && !is_exempt[i]; at += count) {
        double low = -STEEPENING * sums[at] * falls[i], high = STEEPENING * sums[at] * climbs[i];
        if (slopes[at] < low) slopes[at] = low, is_changed = 1;
        else if (slopes[at] > high && slopes[at] < INFINITY) slopes[at] = high, is_changed = 1;
      }
      if (is_changed) rows[changed++] = i;
    }
  }
  return changed;
}

/* Add `factors` times the steepest slope along each axis. The radius stands in for a blocked one. */
void add_steepest(long count, const double *plain, const double *sharp, const double *radii,
                  const double *factors, double *sums) {
#pragma omp simd
  EACH(i, count) UNROLLED(k, DIM) {
    long at = k * count + i, back = DIM * count + at;
    double ahead = most(fabs(plain[at]), fabs(sharp[at]));
    double behind = most(fabs(plain[back]), fabs(sharp[back])), radius = radii[i];
    sums[i] += factors[at] * most(ahead < INFINITY ? ahead : radius, behind < INFINITY ? behind : radius);
  }
}

/* The transpose of the map from the rises along the edges to the plain slopes. */
void edge_rates(long count, const long *slices, const idx *offsets, const Lanes *packed,
                const double *speeds, double *rates) {
  EACH(i, count) {
    const slot *s = (const slot *)packed + slices[i / WIDTH];
    for (long k = offsets[i]; k < offsets[i + 1]; k++, s++) {
      double rate = 0;
      UNROLLED(ray, RAYS) {
        double weight = s->weights[ray][i % WIDTH];
        rate += weight != 0 ? weight * speeds[ray * count + i] : 0; /* a speed may be infinite */
      }
      rates[k] = rate;
    }
  }
}
