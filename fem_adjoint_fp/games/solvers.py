"""The public functions: a game built from their arguments, and its solution from a state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import Conditions, StateConstraint
from ..coefficients import Data
from ..discrete.krylov import MOST_ITERATIONS
from ..discrete.parallel import total
from ..discrete.space import require_field
from ..equations.conditions import BoundaryConditions
from ..generator import Generator
from ..gradients.arguments import undifferentiated
from ..models.arguments import (
    checked_clock,
    checked_order,
    require_count,
    require_density,
    require_generator,
    require_positive,
)
from ..output.files import FilePath
from .ergodic import Ergodic
from .horizon import Horizon
from .memory import require_memory
from .run import Run
from .solutions import ErgodicSolution, HorizonSolution
from .system import GameSystem


@undifferentiated
def solve_mfg(
    generator: Generator,
    rho0: Function,
    coupling: Data = 0,
    terminal_cost: Data = 0,
    t_end: float = 1,
    steps: int = 100,
    *,
    bcs: Conditions = (),
    value_bcs: Conditions = (),
    source: Data | None = None,
    t: Constant | None = None,
    order: int | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = MOST_ITERATIONS,
    output: FilePath | None = None,
    overwrite: bool = False,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> HorizonSolution:
    """Solve -u_t + A(u) = coupling backward and ρ_t + A'(u)* ρ = source forward in time.

    Args:
        generator: The law of motion A, with H convex and differentiable in p.
        rho0: The first density, which is left unchanged.
        coupling, terminal_cost, source: The running cost, the last u, and the source of ρ: each
            a number, UFL, a function of any of `x`, `t` and `rho`, or `Nonlocal`.
        t_end, steps: The horizon, and the number of equal steps, which may have any length.
        bcs: The density's conditions. Leaving through an `Absorbing` boundary costs nothing.
        value_bcs: A `DirichletBC` makes a boundary an exit at that cost.
        t: A Constant that is set to each time, for your own UFL.
        order: 1 or 2; by default the scheme's highest.
        tolerance, max_iterations: Of the relative residual, and of Newton's method in all.
        output, overwrite: A folder for the solution, which is checked before the solve, and
            whether to replace results in it.
        solver_parameters, options_prefix: Amend and name the PETSc options of the outer SNES and
            its KSP, as `{"snes_monitor": None}` does. `snes_atol` and `snes_max_it` replace the two
            limits. The game keeps its own methods, so `pc_type` and `snes_type` are refused.

    Returns:
        `times`, and at each `u`, `rho`, `mass`, `outflow` and `produced`; also `residuals`,
        `iterations`, `exploitability` and `write(folder)`.

    Raises:
        ConvergenceError: The tolerance was missed. It has `residuals` and the last `solution`.
        MemoryError: The game cannot fit.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, viscosity=0.1)
        >>> game = fp.solve_mfg(generator, rho, coupling=lambda rho: rho, t_end=2, steps=4)
        >>> print(round(assemble(game.u[0] * dx), 3))
        2.0
    """
    require_generator(generator)
    V, order = generator.V, checked_order(order, generator.scheme)
    require_field(rho0, "rho0", V)
    require_density(rho0, name="rho0")
    t_end, steps = require_positive(t_end, "t_end"), require_count(steps, "steps")
    conditions = BoundaryConditions.of_game(V, bcs, value_bcs)
    require_memory(V, steps)
    run = Run(V, tolerance, max_iterations, output, overwrite, solver_parameters, options_prefix)
    with _borrowed(t) as clock:
        start = np.abs(rho0.dat.data_ro)  # abs: of round-off
        system = GameSystem(generator, coupling, source, conditions, clock, order, start)
        game = Horizon(system, t_end, steps, start, terminal_cost)
        return run.solve(game, lambda state, *report: _horizon_solution(game, state, *report))


@undifferentiated
def solve_ergodic_mfg(
    generator: Generator,
    coupling: Data = 0,
    *,
    bcs: Conditions = (),
    order: int | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = MOST_ITERATIONS,
    output: FilePath | None = None,
    overwrite: bool = False,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> ErgodicSolution:
    """Solve A(u) + λ = coupling and A'(u)* ρ = 0, with ∫u = 0 and ∫ρ = 1.

    Args:
        generator, coupling: As for `solve_mfg`.
        bcs: Only `StateConstraint`, since nobody enters or leaves.
        order: 1 or 2; by default the scheme's highest.
        tolerance, max_iterations: Of the relative residual, and of Newton's method in all.
        output, overwrite: A folder for the solution, which is checked before the solve, and
            whether to replace results in it.
        solver_parameters, options_prefix: Amend and name the PETSc options of the outer SNES.

    Returns:
        `u`, `rho`, and λ as `constant`; also `residuals`, `iterations`, `exploitability` and
        `write(folder)`.

    Raises:
        ConvergenceError: As from `solve_mfg`.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, viscosity=0.1)
        >>> print(round(fp.solve_ergodic_mfg(generator, lambda rho: 3 * rho).constant, 3))
        3.0
    """
    require_generator(generator)
    V, order = generator.V, checked_order(order, generator.scheme)
    unknown = "an ergodic game, which keeps its mass"
    conditions = BoundaryConditions(V, bcs, (), (StateConstraint,), unknown)
    run = Run(V, tolerance, max_iterations, output, overwrite, solver_parameters, options_prefix)
    uniform = 1 / total(V.mesh().comm, generator._edges.mass)
    game = Ergodic(GameSystem(generator, coupling, None, conditions, Constant(0.0), order, uniform))

    def solution(state: np.ndarray, residuals: list[float], gain: float) -> ErgodicSolution:
        (u,), (rho,) = _functions(V, state)
        return ErgodicSolution(residuals, gain, u, rho, game.constant(state))

    return run.solve(game, solution)


def _horizon_solution(
    game: Horizon, state: np.ndarray, residuals: list[float], gain: float
) -> HorizonSolution:
    samples = game.timeline.samples
    state = state[:, samples]
    entered = {label: np.cumsum([0, *mass])[samples] for label, mass in game.entered.items()}
    produced = entered.pop(None, np.zeros(state.shape[1]))
    outflow = {str(label): 0 - mass for label, mass in entered.items()}
    u, rho = _functions(game.system.V, state)
    mass = game.mean(state[1]) * game.system.volume
    return HorizonSolution(
        residuals, gain, game.timeline.times[samples], u, rho, mass, outflow, produced
    )


def _functions(V: Space, state: np.ndarray) -> tuple[list[Function], list[Function]]:
    def named(values: np.ndarray, name: str) -> Function:
        function = Function(V, name=name)
        function.dat.data_wo[:] = values
        return function

    return [named(u, "value function") for u in state[0]], [named(r, "density") for r in state[1]]


@contextmanager
def _borrowed(t: Constant | None) -> Iterator[Constant]:
    """The user's clock, put back afterwards."""
    clock = checked_clock(t)
    time = float(clock)
    try:
        yield clock
    finally:
        clock.assign(time)
