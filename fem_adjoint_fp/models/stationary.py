"""The stationary density: A'(u)* ρ = 0 with ∫ρ = 1."""

from typing import Any

import numpy as np
from firedrake import Function

from ..discrete.parallel import anywhere, total
from ..discrete.rates import Rates
from ..generator import Generator
from ..operators import Operator
from ..stepping.correction import Correction
from ..stepping.linear import EdgeSolver, SolverOptions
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
    """The non-negative density of mass 1 that the drift -D_pH(x, Du) leaves unchanged.

    All boundaries are walls. Raises ValueError if there is more than one such density.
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
    limit = _LongTimeLimit(operator, options)
    density = _unique_density(limit, operator.rates)
    if order == 2:
        density = _corrected(limit, operator, options, density)
    rho.dat.data_wo[:] = density
    return rho


class _LongTimeLimit:
    """Inverse iteration. For monotone rates each iterate is an implicit step, and so positive."""

    def __init__(self, operator: Operator, options: SolverOptions, pivoting: bool = False) -> None:
        self.mass, self.comm = operator.edges.mass, operator.edges.comm
        self._solver = EdgeSolver(operator.edges, options, nearly_singular=True, pivoting=pivoting)
        fastest = operator.shortest_time(operator.rates.leaving)
        self._dt = _LONG_STEP * fastest if np.isfinite(fastest) else 1

    def use(self, rates: Rates) -> None:
        self._solver.set(self.mass + self._dt * rates.leaving, -self._dt * rates.incoming)

    def of(self, density: np.ndarray) -> np.ndarray:
        for _ in range(_MAX_STEPS):
            previous, density = density, self._solver.solve(self.mass * density)
            density /= total(self.comm, self.mass * density)
            if not self.distance(density, previous) > _SETTLED:
                break
        return density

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
    limit: _LongTimeLimit, operator: Operator, options: SolverOptions, density: np.ndarray
) -> np.ndarray:
    """The Galerkin density if it is nowhere negative; else the viscosity goes back as jumps."""
    graph, monotone, no_loss = operator.edges.graph, operator.rates, np.zeros(len(density))
    accurate = Correction(operator, no_loss, pinned=no_loss > 0).rates
    viscosity = monotone.outgoing - accurate.outgoing
    if not anywhere(limit.comm, viscosity > 0):
        return density
    # Without noise a checkerboard is stationary too. This trace of viscosity, O(h²), damps it.
    unlimited = _LongTimeLimit(operator, options, pivoting=True)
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
