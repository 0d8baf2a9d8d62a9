/* The one-sided slopes of u, for LANES vertices at a time.
 *
 * Edges are in the sliced ELLPACK format (Kreutzer et al., 2014): a slice of vertices has as many
 * slots as the most edges of any of them, and a spare place holds an edge of no length or weight.
 * In arrays of the vertices the vertex runs fastest, then the axis, and then the side.
 * Before this text stand rays.c, and the constants LANES, SLIGHT, KINK and STEEPENING. */

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { lanes vector[SPACE], inverse_length, weights[RAYS]; } slot;
typedef uint32_t ends[LANES];

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE UNROLLED for (int l = 0; l < LANES; l++)

INLINE lanes where(mask is, lanes a, lanes b) { return (lanes)((is & (mask)a) | (~is & (mask)b)); }
#ifdef __AVX__
#define least __builtin_ia32_minpd256
#define most __builtin_ia32_maxpd256
#else
INLINE lanes least(lanes a, lanes b) { return where(a < b, a, b); }
INLINE lanes most(lanes a, lanes b) { return where(a > b, a, b); }
#endif
INLINE lanes magnitude(lanes a) { return (lanes)((mask)a & INT64_MAX); }

INLINE lanes gather(const double *values, const uint32_t *at, long stride) {
  return (lanes){values[at[0] * stride], values[at[1] * stride], values[at[2] * stride],
                 values[at[3] * stride]};
}

/* Into the first LANES `values`, or as many as are `left`. */
INLINE void store(double *values, lanes a, long left) {
  if (__builtin_expect(left >= LANES, 1)) *(lanes *)values = a;
  else EACH_LANE if (l < left) values[l] = a[l];
}

INLINE void own_ends(long first, long count, ends own) {
  EACH_LANE own[l] = first + l < count ? first + l : first;
}

/* Fill the slots, which start as zeros, and sum each ray's weights. */
void pack(long count, const long *slices, const uint32_t *offsets, const uint32_t *columns,
          const double *vectors, const double *lengths, const double *weights, const double *fits,
          ends *neighbours, slot *slots, lanes (*slot_fits)[SPACE], double *sums) {
  for (long first = 0; first < count; first += LANES, slices++) {
    ends own;
    own_ends(first, count, own);
    for (long s = slices[0]; s < slices[1]; s++)
      for (int l = 0; l < LANES; l++) {
        long i = first + l, k = offsets[own[l]] + s - slices[0];
        neighbours[s][l] = own[l];
        if (i >= count || k >= offsets[i + 1]) continue;
        neighbours[s][l] = columns[k], slots[s].inverse_length[l] = 1 / lengths[k];
        for (int x = 0; x < SPACE; x++)
          slots[s].vector[x][l] = vectors[k * SPACE + x], slot_fits[s][x][l] = fits[k * SPACE + x];
        UNROLLED for (int ray = 0; ray < RAYS; ray++) {
          double weight = weights[k * RAYS + ray % DIM * 2 + ray / DIM];
          slots[s].weights[ray][l] = weight, sums[ray * count + i] += weight;
        }
      }
  }
}

/* The least-squares gradient of u, in a row for each vertex. */
void fit_gradients(long count, const long *slices, const ends *neighbours,
                   const lanes (*fits)[SPACE], const double *u, double *gradients) {
  for (long first = 0; first < count; first += LANES, slices++) {
    ends own;
    own_ends(first, count, own);
    lanes here = gather(u, own, 1), sums[SPACE] = {{0}};
    for (long s = slices[0]; s < slices[1]; s++) {
      lanes rise = gather(u, neighbours[s], 1) - here;
      UNROLLED for (int x = 0; x < SPACE; x++) sums[x] += fits[s][x] * rise;
    }
    EACH_LANE if (first + l < count)
      UNROLLED for (int x = 0; x < SPACE; x++) gradients[(first + l) * SPACE + x] = sums[x][l];
  }
}

/* As far as both ends of an edge agree on it, by van Albada, van Leer and Roberts (1982). */
INLINE lanes curvature(lanes rise, const lanes *vector, const lanes *near, const lanes *far,
                       long is_central) {
  lanes here = rise, there = -rise, zero = {0};
  lanes slope_here = zero, slope_there = zero, length = zero; /* all squared */
  UNROLLED for (int x = 0; x < SPACE; x++) {
    here -= near[x] * vector[x], there += far[x] * vector[x];
    slope_here += near[x] * near[x], slope_there += far[x] * far[x];
    length += vector[x] * vector[x];
  }
  lanes slight = SLIGHT * SLIGHT * least(slope_here, slope_there) * length;
  lanes size = here * here + there * there + 2 * slight;
  lanes limited = where(size > 0, (here + there) * ((here * there + slight) / size), zero);
  if (!is_central) return limited;
  /* This is O(h) or less where u is smooth, and O(1) at a kink. */
  lanes rough = magnitude(here - there) / (KINK * (magnitude(here) + magnitude(there) + magnitude(rise)));
  rough *= rough;
  return where(here != there, limited + (here - limited) / (1 + rough * rough), limited);
}

/* The `plain` slopes, and the steepest slope along a ray or an edge. At order 2 also the `sharp`
 * ones, without the curvature of u, and how far the lowest and the highest neighbour lie off. */
void read_slopes(long count, const long *slices, const ends *neighbours, const slot *slots,
                 const double *u, const double *gradients, double *plain, double *radii,
                 double *sharp, double *falls, double *climbs, long order, long is_central) {
  for (long first = 0; first < count; first += LANES, slices++) {
    ends own;
    own_ends(first, count, own);
    long width = slices[1] - slices[0], left = count - first;
    const ends *far_ends = neighbours + slices[0];
    const slot *edges = slots + slices[0];
    lanes here = gather(u, own, 1), rises[width + 1], radius = {0}, lowest = {0}, highest = {0};
    lanes slopes[RAYS] = {{0}};
    for (long s = 0; s < width; s++) {
      lanes rise = rises[s] = gather(u, far_ends[s], 1) - here;
      radius = most(magnitude(rise) * edges[s].inverse_length, radius);
      lowest = least(rise, lowest), highest = most(rise, highest);
      UNROLLED for (int ray = 0; ray < RAYS; ray++) slopes[ray] += edges[s].weights[ray] * rise;
    }
    UNROLLED for (int ray = 0; ray < RAYS; ray++) {
      radius = most(magnitude(slopes[ray]), radius);
      store(plain + ray * count + first, slopes[ray], left);
    }
    store(radii + first, radius, left);
    if (order == 1) continue;
    store(falls + first, -lowest, left), store(climbs + first, highest, left);

    lanes near[SPACE], far[SPACE], sharpened[RAYS] = {{0}};
    UNROLLED for (int x = 0; x < SPACE; x++) near[x] = gather(gradients + x, own, SPACE);
    for (long s = 0; s < width; s++) {
      UNROLLED for (int x = 0; x < SPACE; x++) far[x] = gather(gradients + x, far_ends[s], SPACE);
      rises[s] -= curvature(rises[s], edges[s].vector, near, far, is_central);
    }
    for (long s = 0; s < width; s++)
      UNROLLED for (int ray = 0; ray < RAYS; ray++) sharpened[ray] += edges[s].weights[ray] * rises[s];
    UNROLLED for (int ray = 0; ray < RAYS; ray++)
      store(sharp + ray * count + first, sharpened[ray], left);
  }
}

/* Hold `slopes` to what the range of the neighbours allows. List the `rows` where one changed. */
long limit_slopes(long count, const double *sums, const double *falls, const double *climbs,
                  const char *is_exempt, double *slopes, long *rows) {
  long changed = 0;
  for (long first = 0; first < count; first += LANES) {
    if (first + LANES <= count) {
      lanes fall = *(lanes *)(falls + first), climb = *(lanes *)(climbs + first);
      mask is_out = {0};
      UNROLLED for (long at = first, ray = 0; ray < RAYS; ray++, at += count) {
        lanes slope = *(lanes *)(slopes + at), scale = STEEPENING * *(lanes *)(sums + at);
        is_out |= (slope < -scale * fall) | (slope > scale * climb);
      }
      if (!(is_out[0] | is_out[1] | is_out[2] | is_out[3])) continue;
    }
    for (long i = first; i < first + LANES && i < count; i++) {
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

/* The transpose of the map from the rises along the edges to the plain slopes. */
void edge_rates(long count, const long *slices, const uint32_t *offsets, const slot *slots,
                const double *speeds, double *rates) {
  for (long i = 0; i < count; i++) {
    const slot *s = slots + slices[i / LANES];
    for (long k = offsets[i]; k < offsets[i + 1]; k++, s++) {
      double rate = 0;
      UNROLLED for (int ray = 0; ray < RAYS; ray++) {
        double weight = s->weights[ray][i % LANES];
        rate += weight != 0 ? weight * speeds[ray * count + i] : 0; /* a speed may be infinite */
      }
      rates[k] = rate;
    }
  }
}
