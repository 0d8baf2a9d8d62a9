/* The operations of a Hamiltonian: on numbers (n_), and on ranges that enclose them (r_).
 * Ranges follow the interval arithmetic of Moore (1966), without directed rounding.
 * A truth value is 1 or 0. One that is averaged around a vertex may lie between them. */
#include "discrete/loops.h"

typedef struct { double lo, hi; } range;
static const range ANY = {-INFINITY, INFINITY};

/* A zero factor wins over an infinite one, so that the chain rule gives 0 for |p| at p = 0. */
static inline double n_mul(double a, double b) { return a == 0 || b == 0 ? 0 : a * b; }
static inline double n_chain(double a, double b) { return a == 0 ? 0 : a / b; }
static inline double n_number(double a) { return a; }
static inline double n_add(double a, double b) { return a + b; }
static inline double n_div(double a, double b) { return a / b; }
static inline double n_square(double a) { return a * a; }
static inline double n_min(double a, double b) { return a < b || isnan(a) ? a : b; }
static inline double n_max(double a, double b) { return a > b || isnan(a) ? a : b; }
static inline double n_lt(double a, double b) { return a < b; }
static inline double n_le(double a, double b) { return a <= b; }
static inline double n_eq(double a, double b) { return a == b; }
static inline double n_not(double a) { return 1 - a; }
static inline double n_select(double c, double a, double b) {
  return c > 1 - 1e-12 ? a : c < 1e-12 ? b : c * a + (1 - c) * b;
}
#define n_pow pow
#define n_abs fabs
#define n_atan2 atan2

static inline range hull(double a, double b) {
  return isunordered(a, b) ? ANY : (range){least(a, b), most(a, b)};
}
static inline range join(range a, range b) { return (range){least(a.lo, b.lo), most(a.hi, b.hi)}; }
static inline range r_number(double a) { return (range){a, a}; }
static inline range r_add(range a, range b) {
  range sum = {a.lo + b.lo, a.hi + b.hi};
  return __builtin_expect(isunordered(sum.lo, sum.hi), 0) ? ANY : sum;
}
static __attribute__((noinline, cold)) range scaled_with_care(double a, range b) {
  return hull(n_mul(a, b.lo), n_mul(a, b.hi));
}
static inline range scaled(double a, range b) {
  double x = a * b.lo, y = a * b.hi;
  return isunordered(x, y) ? scaled_with_care(a, b) : (range){least(x, y), most(x, y)};
}
static inline range r_mul(range a, range b) { return join(scaled(a.lo, b), scaled(a.hi, b)); }
#define n_scale n_mul
static inline range r_scale(range number, range b) { return scaled(number.lo, b); }
static inline range inverse(range a) {
  if (a.lo < 0 && a.hi > 0) return ANY;
  return (range){a.hi == 0 ? -INFINITY : 1 / a.hi, a.lo == 0 ? INFINITY : 1 / a.lo};
}
static inline range r_div(range a, range b) { return r_mul(a, inverse(b)); }
#define r_chain r_div
static inline range r_abs(range a) {
  return (range){most(0, most(a.lo, -a.hi)), most(-a.lo, a.hi)};
}
static inline range r_square(range a) {
  a = r_abs(a);
  return (range){a.lo * a.lo, a.hi * a.hi};
}
static inline range r_min(range a, range b) { return (range){least(a.lo, b.lo), least(a.hi, b.hi)}; }
static inline range r_max(range a, range b) { return (range){most(a.lo, b.lo), most(a.hi, b.hi)}; }
static inline range r_lt(range a, range b) { return (range){a.hi < b.lo, a.lo < b.hi}; }
static inline range r_le(range a, range b) { return (range){a.hi <= b.lo, a.lo <= b.hi}; }
static inline range r_eq(range a, range b) { return r_min(r_le(a, b), r_le(b, a)); }
static inline range r_not(range a) { return (range){1 - a.hi, 1 - a.lo}; }
static inline range r_select(range c, range a, range b) {
  if (c.lo != c.hi) return join(a, b);
  return hull(n_select(c.lo, a.lo, b.lo), n_select(c.lo, a.hi, b.hi));
}

/* A function that is monotone on its domain, from `lowest` to `highest`. */
#define MONOTONE(f, lowest, highest)                                         \
  static inline double n_##f(double a) { return f(a); }                      \
  static inline range r_##f(range a) {                                       \
    return hull(f(n_max(a.lo, lowest)), f(n_min(a.hi, highest)));            \
  }
MONOTONE(sqrt, 0, INFINITY)
MONOTONE(log, 0, INFINITY)
MONOTONE(exp, -INFINITY, INFINITY)
MONOTONE(sinh, -INFINITY, INFINITY)
MONOTONE(tanh, -INFINITY, INFINITY)
MONOTONE(atan, -INFINITY, INFINITY)
MONOTONE(erf, -INFINITY, INFINITY)
MONOTONE(asin, -1, 1)
MONOTONE(acos, -1, 1)
#define n_cos cos
#define n_sin sin
#define n_tan tan
#define n_cosh cosh

static inline int holds_multiple(range a, double offset, double period) {
  return !(ceil((a.lo - offset) / period) > floor((a.hi - offset) / period));
}
static inline range r_cos(range a) {
  range ends = hull(cos(a.lo), cos(a.hi));
  return (range){holds_multiple(a, M_PI, 2 * M_PI) ? -1 : ends.lo,
                 holds_multiple(a, 0, 2 * M_PI) ? 1 : ends.hi};
}
static inline range r_sin(range a) { return r_cos(r_add(a, r_number(-M_PI / 2))); }
static inline range r_tan(range a) {
  return holds_multiple(a, M_PI / 2, M_PI) ? ANY : hull(tan(a.lo), tan(a.hi));
}
static inline range r_cosh(range a) {
  a = r_abs(a);
  return (range){cosh(a.lo), cosh(a.hi)};
}
static inline range r_atan2(range a, range b) {
  return b.lo > 0 ? r_atan(r_div(a, b)) : (range){-M_PI, M_PI};
}
static inline range r_pow(range a, range b) {
  if (b.lo != b.hi) return r_exp(r_mul(b, r_log(a)));
  double size = fabs(b.lo);
  if (size != floor(size)) a.lo = n_max(a.lo, 0);
  else if (fmod(size, 2) == 0) a = r_abs(a);
  range power = hull(pow(a.lo, size), pow(a.hi, size));
  return b.lo < 0 ? inverse(power) : power;
}
