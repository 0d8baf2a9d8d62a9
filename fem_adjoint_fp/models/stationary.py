"""The stationary density: A'(u)* ρ = 0 with ∫ρ = 1, by inverse iteration (Wielandt, 1944)."""

from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..discrete.linear import EdgeSolver, SolverOptions
from ..discrete.parallel import anywhere, total
from ..discrete.rates import Rates
from ..equations.density import DensityEquation
from ..generator import Generator
from ..stepping.controller import Integrator, StepController
from .arguments import checked_order, require_generator

# An implicit step of this many of the fastest jumps. Rounding hides slower processes.
_LONG_STEP = 1e11
_MAX_STEPS = 50
_SETTLED = 1e-13  # this and the next two are distances in L1
_SAME_DENSITY = 1e-6
_CORRECTION_SETTLED = 1e-7
_MAX_CORRECTIONS = 30
_STEEPEST_RISE = 3


def stationary_density(
    generator: Generator,
    u: Function | None = None,
    *,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Function:
    """Solve A'(u)* ρ = 0 with ∫ρ = 1, between walls.

    Args:
        generator: A. Its drift may not depend on the density.
        u: The value function. It may be left out where H is linear in p.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the solver's PETSc options.

    Returns:
        The density, which is nowhere negative.

    Raises:
        ValueError: There is more than one such density.

    Examples:
        >>> rho = fp.stationary_density(fp.Generator(V, lambda x, p: -p[0], viscosity=1))
        >>> print(round(assemble(x * rho * dx), 2))  # 1 / (e - 1)
        0.58
    """
    require_generator(generator)
    order = checked_order(order, generator.scheme)
    rho = Function(generator.V, name="density").assign(1)
    operator = generator.operator(u, rho)
    if operator.problem.hamiltonian.depends_on_density:
        raise ValueError(
            "stationary_density needs a drift that does not depend on rho; run FokkerPlanck with "
            "implicit=True until the density settles, or use solve_ergodic_mfg for a game"
        )
    options = SolverOptions(solver_parameters, options_prefix)
    equation = DensityEquation(operator, order)
    limit = _LongTimeLimit(equation, options)
    density = _unique_density(limit, operator.rates)
    if order == 2:
        density = _corrected(limit, equation, options, density)
    rho.dat.data_wo[:] = density
    return rho


class _LongTimeLimit(Integrator):
    """For monotone rates each iterate is an implicit step, and so positive."""

    def __init__(
        self, equation: DensityEquation, options: SolverOptions, pivoting: bool = False
    ) -> None:
        self.equations, self.clock = [equation], Constant(0.0)
        self.mass, self.comm, self._values = equation.mass, equation.comm, equation.field.dat
        self._solver = EdgeSolver(
            equation.operator.edges, options, nearly_singular=True, pivoting=pivoting
        )
        equation.refresh()
        self._dt = _LONG_STEP * equation.safe_step if np.isfinite(equation.safe_step) else 1

    def use(self, rates: Rates) -> None:
        self._solver.set(self.mass + self._dt * rates.leaving, -self._dt * rates.incoming)

    def step(self, starts: list[np.ndarray], time: float, dt: float) -> float:
        density = self._solver.solve(self.mass * starts[0])
        self._values.data_wo[:] = density / total(self.comm, self.mass * density)
        self._is_moving = self.distance(self._values.data_ro, starts[0]) > _SETTLED
        return 0.0

    def of(self, density: np.ndarray) -> np.ndarray:
        self._values.data_wo[:] = density
        StepController(self).settle(
            self._dt, lambda dt: dt if self._is_moving else None, _MAX_STEPS
        )
        return self._values.data_ro.copy()

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self.comm, self.mass * np.abs(first - second))


def _unique_density(limit: _LongTimeLimit, rates: Rates) -> np.ndarray:
    limit.use(rates)
    density = limit.of(np.ones_like(limit.mass))
    scattered = np.random.default_rng(limit.comm.rank).random(len(density)) ** 8
    if not limit.distance(density, limit.of(scattered)) < _SAME_DENSITY:
        raise ValueError(
            "there is more than one stationary density: agents cannot pass between some parts of "
            "the mesh, or too rarely for rounding to show it; connect the parts, raise the "
            "viscosity, or run FokkerPlanck from the start that you mean"
        )
    return density


def _corrected(
    limit: _LongTimeLimit, equation: DensityEquation, options: SolverOptions, density: np.ndarray
) -> np.ndarray:
    """The Galerkin density if it is nowhere negative; else the viscosity goes back as jumps."""
    operator, graph = equation.operator, equation.graph
    monotone, accurate = operator.rates, equation.correction.rates
    viscosity = monotone.outgoing - accurate.outgoing
    if not anywhere(limit.comm, viscosity > 0):
        return density
    # Without noise a checkerboard is stationary too. This trace of viscosity, O(h²), damps it.
    unlimited = _LongTimeLimit(equation, options, pivoting=True)
    unlimited.use(accurate.plus(0.1 * operator.edges.relative_size**2 * viscosity))
    galerkin = unlimited.of(density)
    if not anywhere(limit.comm, ~(galerkin >= 0)):
        return galerkin
    if total(limit.comm, limit.mass * np.abs(galerkin)) < 1.1:
        density = galerkin  # only as a guide to the first rates
    for _ in range(_MAX_CORRECTIONS):
        size = np.abs(density)
        here, there = graph.at_start(size), graph.at_end(size)
        rise = np.clip(there - here, 0, _STEEPEST_RISE * here) / (here + np.finfo(float).tiny)
        outgoing = monotone.outgoing + viscosity * rise
        limit.use(Rates(graph, graph.reversed(outgoing), outgoing))
        previous, density = density, limit.of(size)
        if limit.distance(density, previous) < _CORRECTION_SETTLED:
            break
    return density
