/* Reading a tabulated speed law. */
#include "discrete/loops.h"

#define NOBODY 1e-150 /* Lower densities are read as this one, by which a flux can still be divided. */

/* `speeds` count from the jam, so that the speed is exactly 0 there and accurate beside it. The flux
   ρ·speed has its peak, the `capacity`, at the `critical_density`. */
typedef struct {
    double max_density, intervals_per_density, critical_density, capacity;
    const double *speeds;
} Table;

/* Written so that NaN cannot index the table. */
INLINE double in_range(const Table *table, double density) {
    return least(most(NOBODY * table->max_density, density), table->max_density);
}

INLINE double speed_at(const Table *table, double density) {
    double gap = most(table->max_density - density, 0) * table->intervals_per_density;
    long whole = gap;
    return table->speeds[whole] + (gap - whole) * (table->speeds[whole + 1] - table->speeds[whole]);
}

INLINE double flux_at(const Table *table, double density) {
    return least(density * speed_at(table, density), table->capacity);
}

/* The lesser of the demand and the supply, of which at least one is mostly the capacity. */
INLINE double godunov_flux(const Table *table, double upstream, double downstream) {
    double flux = upstream < table->critical_density ? flux_at(table, upstream) : table->capacity;
    return downstream > table->critical_density ? least(flux, flux_at(table, downstream)) : flux;
}

#define AT_EACH(formula)                                                                           \
    const Table copy = *law, *table = &copy;                                                       \
    EACH(i, n) {                                                                                   \
        double rho = in_range(table, density[i]);                                                  \
        result[i] = formula;                                                                       \
    }

void within_range(const Table *law, long n, const double *density, double *result) { AT_EACH(rho) }

void speed(const Table *law, long n, const double *density, double *result) {
    AT_EACH(speed_at(table, rho))
}

void slowness(const Table *law, long n, const double *density, double *result, double slowest) {
    AT_EACH(1 / most(speed_at(table, rho), slowest))
}

/* The flux that can leave a place: ρ·speed up to the critical density, and the capacity beyond. */
void demand(const Table *law, long n, const double *density, double *result) {
    AT_EACH(flux_at(table, least(rho, table->critical_density)))
}

/* The flux that can enter it: the other way round. */
void supply(const Table *law, long n, const double *density, double *result) {
    AT_EACH(flux_at(table, most(rho, table->critical_density)))
}
