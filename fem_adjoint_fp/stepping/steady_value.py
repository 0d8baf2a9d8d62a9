"""The steady state of a value function, from a cold start and also without a discount."""

from bisect import bisect_left
from functools import cached_property

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction

from ..discrete.krylov import MOST_ITERATIONS
from ..discrete.linear import EdgeSolver, SolverOptions
from ..discrete.parallel import anywhere, largest, smallest, total
from ..equations.value import ValueEquation
from ..errors import StepError, Stranded, UndefinedHamiltonian
from .newton import Unsettled
from .value_residual import ValueResidual, policy_matrix

_NEGLIGIBLE_CHANCE = 1e-6  # which the tolerance of two solves may account for
_SLACK = 1e-3  # far below the error of the scheme at a kink
# Without a discount this one stands in, per time that a crossing of the domain takes.
_VANISHING_DISCOUNT = 1e-7
_LONG = 30  # crossings, after which a step in pseudo-time is as good as an endless one
_OCTAVES = 48  # No unit is assumed, so a first guess tries slopes from 2⁻⁴⁸ to 2⁴⁸.
# The prices of giving up lie this far above all costs, in their range. Higher ones blur the edge
# of the infinite region, and two that are close have the same paths give up.
_MARKUPS = np.array([0.25, 0.3])


class SteadyValue:
    """Newton's method, and backward Euler steps toward the steady state where that fails."""

    def __init__(self, equation: ValueEquation, options: SolverOptions) -> None:
        self._equation, self._comm, self._values = equation, equation.comm, equation.field.dat
        self._residual = ValueResidual(equation, options, _SLACK)

    def solve(self, has_guess: bool) -> None:
        """Leave the solution in the equation's field."""
        equation, order = self._equation, self._equation.order
        self._residual.obstacle = None
        equation.order, equation.operator.stranded = 1, np.zeros_like(equation.dirichlet)
        if not has_guess:
            self._guess()
        equation.impose(self._values.data)
        equation.refresh()
        pace = total(self._comm, equation.mass * equation.operator.pace()) / total(
            self._comm, equation.mass
        )
        self._crossing = pace * equation.operator.edges.relative_size  # crossings in unit time
        least_decay = smallest(self._comm, equation.decay[~equation.dirichlet])
        self._anchor, self._weight = np.zeros_like(equation.mass), 0.0
        if least_decay > _VANISHING_DISCOUNT * self._crossing:
            self._crossing = max(self._crossing, min(least_decay, 1e300))
            for stage in range(1, order + 1):
                self._settle(stage)
        else:
            self._crossing = self._crossing or 1.0  # Nobody moves, so any unit of time will do.
            self._solve_undiscounted(order)
        if anywhere(self._comm, equation.operator.stranded & np.isfinite(self._values.data_ro)):
            raise Stranded()

    def _settle(self, order: int) -> None:
        """Pseudo-transient continuation (Kelley and Keyes, 1998), from an endless step."""
        self._equation.order, steps, crossings = order, 0, float(_LONG)
        while True:
            start = self._values.data_ro.copy()
            weight = self._weight + (self._crossing / crossings if crossings < _LONG else 0)
            known = self._anchor + (1 - self._weight / (weight or 1)) * (start - self._anchor)
            try:
                self._residual.solve(known, weight, order)
            except Unsettled as failure:
                self._values.data_wo[:] = start
                crossings /= 2 if steps else _LONG  # The first step may be far too long.
                last = failure
            else:
                if crossings >= _LONG:
                    return self._equation.refresh()
                steps, crossings = steps + 1, min(2 * crossings, _LONG)
            if steps >= MOST_ITERATIONS or crossings < np.finfo(float).eps:
                last.args = (
                    f"the stationary equation was not solved, after {steps} steps toward it: "
                    f"{last}; try a guess, order=1, some viscosity, or a larger discount",
                )
                raise last

    def _linearized(self, right: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """Solve the equation of the last policy. Where u is bound, the solution is `bound`."""
        diagonal, rates = policy_matrix(self._equation, self._weight)
        is_bound = self._residual.is_bound
        self._linear.set(np.where(is_bound, 1, diagonal), -rates, is_bound)
        return self._linear.solve(np.where(is_bound, bound, right))

    @cached_property
    def _linear(self) -> EdgeSolver:
        operator = self._equation.operator
        is_open = operator.problem.open is not None
        return EdgeSolver(operator.edges, SolverOptions(), pivoting=is_open)

    def _solve_undiscounted(self, order: int) -> None:
        """Where no path ends, u grows as the discount vanishes. There it is infinite."""
        equation, comm = self._equation, self._comm
        self._weight = _VANISHING_DISCOUNT * self._crossing
        self._settle(1)
        u, zeros = self._values.data_ro.copy(), np.zeros_like(equation.mass)
        lost = self._linearized(self._weight + zeros, zeros)  # the chance that a path never ends
        growth = self._linearized(self._weight * u, zeros)
        is_endless = (lost > 0.5) & (np.abs(growth) > np.abs(u) / 2)
        if anywhere(comm, is_endless):
            self._require_separate(is_endless, u)
            return self._solve_around(is_endless, lost, order)
        # Anchored at its own solution, the discount leaves no error. Behind a barrier that takes
        # many rounds, since each goes only as far as the discount lets a path see.
        changes: list[float] = []
        while len(changes) < MOST_ITERATIONS:
            self._anchor = self._values.data_ro.copy()
            self._settle(order if changes else 1)
            changes.append(largest(comm, np.abs(self._values.data_ro - self._anchor)))
            if len(changes) > 1 and self._is_anchored(changes[-1]):
                return
        raise Unsettled("paths take too long to end; give a discount, or use exit_time", changes)

    def _is_anchored(self, change: float) -> bool:
        """Whether the discount still adds a negligible cost, beside that of the longest path."""
        size = largest(self._comm, np.abs(self._anchor))
        waits = self._linearized(np.ones_like(self._anchor), 0 * self._anchor)
        lost = self._weight * largest(self._comm, waits)
        return lost * change <= _NEGLIGIBLE_CHANCE * (1 - lost) * size

    def _require_separate(self, is_endless: np.ndarray, u: np.ndarray) -> None:
        graph, comm = self._equation.graph, self._comm
        noise = self._equation.operator.noise_rates()
        mixes = graph.at_start(is_endless) != (graph.at_end(1.0 * is_endless) > 0)
        if anywhere(comm, is_endless & (u < 0)):
            cause = "some paths gain without end"
        elif not anywhere(comm, ~is_endless):
            cause = "no path ever ends, since there is no exit"
        elif noise is not None and anywhere(comm, mixes & (noise > 0)):
            cause = (
                "noise carries paths to where they stay for over a million crossings of the domain"
            )
        else:
            return
        raise ValueError(f"without a discount the value is not finite: {cause}; give a discount")

    def _solve_around(self, is_endless: np.ndarray, lost: np.ndarray, order: int) -> None:
        """The scheme's diffusion leads a few paths astray, and their infinite cost must not count.

        So paths may give up at a finite price, and u is the mean cost of those that do not.
        """
        equation, comm = self._equation, self._comm
        solutions: list[np.ndarray] = []
        costs = self._cost_if_successful(lost)[~is_endless]
        highest = largest(comm, costs)
        prices = highest + (highest - smallest(comm, costs) or 1.0) * _MARKUPS
        given = np.inf if equation.obstacle is None else equation.obstacle
        self._values.data_wo[:] = np.minimum(self._values.data_ro, prices[0])
        for price, stages in zip(prices, [(1, 1, order), (order,)], strict=True):
            self._residual.obstacle = np.minimum(given, np.full_like(lost, price))
            if solutions:  # Those who gave up do so again.
                self._values.data[solutions[0] >= prices[0]] = price
            for stage in stages:
                self._anchor = np.where(is_endless, price, self._values.data_ro)
                self._settle(stage)
            solutions.append(self._values.data_ro.copy())
        # The chance of giving up is the derivative of u in the price.
        lost = (solutions[1] - solutions[0]) / (prices[1] - prices[0])
        lost = np.where(np.abs(lost) > _NEGLIGIBLE_CHANCE, lost, 0)
        u = (solutions[0] - lost * prices[0]) / np.maximum(1 - lost, 0.5)
        self._values.data_wo[:] = np.where(lost > 0.5, np.inf, u)

    def _cost_if_successful(self, lost: np.ndarray) -> np.ndarray:
        """Under the strategy of the last solve, whose paths fail with the chance `lost`."""
        equation, u = self._equation, self._values.data_ro
        drop = equation.graph.weighted_drop(equation.operator.rates(), u) / equation.mass
        running = drop + equation.free_rate + equation.decay * u
        success = np.maximum(1 - lost, 0)
        return self._linearized(running * success, u * success) / np.maximum(success, 0.5)

    def _guess(self) -> None:
        """A start at which H has a value, and from which paths head for the exits at once."""
        equation = self._equation
        if not self._is_defined(np.zeros_like(equation.mass)):
            return self._guess_a_slope()
        if not anywhere(self._comm, equation.dirichlet):
            return
        self._values.data_wo[:] = 0
        equation.impose(self._values.data)
        base = smallest(self._comm, self._values.data_ro[equation.dirichlet])
        shape = self._torsion()

        def is_too_steep(size: float) -> bool:
            """Whether A(u) exceeds the running cost, with the exits' values left out."""
            is_defined = self._is_defined(base + size * shape)
            return not is_defined or not total(self._comm, equation.mass * equation.free_rate) > 0

        sizes = 2.0 ** np.arange(-2 * _OCTAVES, 2 * _OCTAVES)  # a slope times a length
        count = bisect_left(sizes, True, key=is_too_steep)
        self._values.data_wo[:] = base + (sizes[count - 1] if 0 < count < len(sizes) else 0) * shape

    def _torsion(self) -> np.ndarray:
        """The mean time in which noise reaches an exit, in some unit: it falls toward them."""
        equation, edges = self._equation, self._equation.operator.edges
        laplacian = ufl.dot(ufl.grad(TrialFunction(edges.V)), ufl.grad(TestFunction(edges.V)))
        rates = np.maximum(edges.assembler(-laplacian * edges.dx)(), 0)
        self._linear.set((1 + 1e-9) * edges.graph.row_sums(rates), -rates, equation.dirichlet)
        times = self._linear.solve(np.where(equation.dirichlet, 0, edges.mass))
        return times / (largest(self._comm, times) or 1)

    def _guess_a_slope(self) -> None:
        """Of the planes at which H has a value, the one on which agents move most slowly."""
        equation, edges = self._equation, self._equation.operator.edges
        points = edges.coordinates()
        axes = np.eye(points.shape[1])
        directions = np.array([*axes, *(2 * np.array([*np.ndindex((2,) * len(axes))]) - 1)])
        best, slowest = None, np.inf
        for direction in np.unique([*directions, *-axes], axis=0):
            for size in 2.0 ** np.arange(-_OCTAVES, _OCTAVES + 1, 4):
                if self._is_defined(plane := size * points @ direction):
                    pace = total(self._comm, equation.mass * equation.operator.pace())
                    best, slowest = (plane, pace) if pace < slowest else (best, slowest)
        if best is None:
            raise StepError(f"{UndefinedHamiltonian()}; or give a guess at which it has a value")
        self._values.data_wo[:] = best

    def _is_defined(self, values: np.ndarray) -> bool:
        """Whether H and D_pH have a value there."""
        self._values.data_wo[:] = values
        try:
            self._equation.refresh()
        except UndefinedHamiltonian:
            return False
        return not anywhere(self._comm, np.isinf(self._equation.operator.pace()))
