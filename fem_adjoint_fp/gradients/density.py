"""The transpose of the density's equation, which is the linearized Hamilton–Jacobi equation.

Its unknown is what a unit of mass at each vertex is worth to the functional.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..discrete.parallel import total
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..equations.density import DensityEquation
from ..equations.fluxes import Reentry
from ..errors import ConvergenceError
from .boundary import BoundaryValues

_MOST_ITERATIONS = 200  # A map that contracts by a tenth gains nine digits in these.


class DensityTranspose:
    """`prices` are what a unit of mass that enters by each label of the budget is worth besides."""

    def __init__(self, equation: DensityEquation) -> None:
        self.equation, self._labels = equation, equation.budget.labels
        self.boundary = BoundaryValues(equation.field.function_space(), equation.conditions)
        self._fluxes = [flux for flux in equation.fluxes if not isinstance(flux, Reentry)]

    def data(self) -> list[Expr]:
        fluxes = (item for flux in self._fluxes for item in flux.data)
        return [*self.equation.operator.data, *fluxes, *self.boundary.expressions()]

    def formulas(self) -> list[Expr]:
        """The data as the user wrote them, without the conditions that a derivative adds."""
        hamiltonian = self.equation.operator.problem.hamiltonian
        return [hamiltonian.as_written()[0], *self.data()[1:]]

    def with_exits(self, worth: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`worth` with that of leaving at the Dirichlet vertices, and `prices` with restarts."""
        equation, labels = self.equation, self._labels
        worth, prices = worth.copy(), prices.copy()
        for flux in equation.reentries:
            again = total(equation.comm, flux.shares @ worth) + prices[labels.index(flux)]
            prices[[k for k, label in enumerate(labels) if label in flux.exits]] -= again
        for bc in reversed(equation.conditions):
            worth[bc.vertices] = -prices[labels.index(bc.label)]
        return worth, prices

    def gain(
        self,
        rates: Rates,
        worth: np.ndarray,
        prices: np.ndarray,
        density: np.ndarray | None = None,
        sums: np.ndarray | None = None,
    ) -> np.ndarray:
        """-A'(u) applied to `worth`, with the losses: the cotangent of ρ for that of m ρ'.

        In the same pass, `of_rates` for `density` is added into any `sums`.
        """
        graph = self.equation.graph
        if density is None or sums is None:
            gain = -graph.weighted_drop(rates.outgoing, worth)
        else:
            local = graph.halo.extend(density), graph.halo.extend(worth)
            gain = np.empty(graph.numbering.owned)
            graph.loops("gradients/density.c").pull_jumps(rates.outgoing, *local, sums, gain)
        for flux in self._fluxes:
            price = prices[self._labels.index(flux.label)]
            gain[flux.vertices] -= flux.loss * (worth[flux.vertices] + price)
        return gain

    def of_rates(
        self, density: np.ndarray, worth: np.ndarray, earlier: np.ndarray | None = None
    ) -> np.ndarray:
        """The cotangent of the incoming rates, added to an `earlier` one."""
        graph = self.equation.graph
        own = graph.at_end(density) * (graph.at_start(worth) - graph.at_end(worth))
        return own if earlier is None else earlier + own

    def pull_fluxes(
        self, density: np.ndarray, worth: np.ndarray, prices: np.ndarray, to: Sensitivity
    ) -> np.ndarray | float:
        """Returns what `gain` and `to` together lack of the density's cotangent."""
        labels = self._labels
        return sum(
            flux.pull(worth + prices[labels.index(flux.label)], density, to)
            for flux in self._fluxes
        )

    def rates_matter(self, to: Sensitivity) -> bool:
        return any(map(to.reads, self.equation.operator.data))


def digits(rates: Rates, stay: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """The size of the differences of `worth` that a gradient weighs, and that of their rounding."""
    graph = rates.graph
    passing, here = np.abs(rates.outgoing * graph.at_start(stay)), graph.at_start(worth)
    parts = graph.at_end(worth) - here, np.finfo(float).eps * here
    return np.array([total(graph.comm, passing * np.abs(part)) for part in parts])


def require_digits(sizes: np.ndarray) -> None:
    """In a deep well the differences are lost to rounding. `sizes` are those of `digits`."""
    if sizes[1] > 0.1 * sizes[0] > 0:  # not even one digit is left
        raise FloatingPointError(
            "the barrier is too high for a gradient, which rounding would spoil; take finite "
            "differences, or raise the viscosity"
        )


def fixed_point(
    comm: MPI.Comm, respond: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: float
) -> np.ndarray:
    """Of the map that says what a change of ρ is worth through the coefficients that follow it."""
    feedback = respond(start)
    if (first := total(comm, np.abs(feedback))) == 0:
        return feedback
    for _ in range(_MOST_ITERATIONS):
        previous, feedback = feedback, respond(feedback)
        if total(comm, np.abs(feedback - previous)) <= tolerance * first:
            return feedback
    raise ConvergenceError("the transposed iteration for the density does not converge")
