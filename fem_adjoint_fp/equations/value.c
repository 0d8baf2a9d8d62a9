/* The size of an error in a value function, which each chosen step needs twice. */
#include "discrete/loops.h"

/* The integral of the `errors`, over the size that u may have within `reach` cells. */
double weighted_error(GRAPH, const double *u, const bool *is_given, const double *mass,
                      const double *errors, double reach, double floor, double size) {
    double integral = 0;
    EACH(i, n) if (!is_given[i]) {
        double steepest = 0;
        EDGES(k, i) steepest = most(steepest, fabs(u[columns[k]] - u[i]));
        integral += mass[i] * fabs(errors[i]) / least(fabs(u[i]) + reach * steepest + floor, size);
    }
    return integral;
}
