"""The public functions: a game built from their arguments, and its solution from a state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import (
    DENSITY_CONDITIONS,
    VALUE_CONDITIONS,
    Conditions,
    StateConstraint,
    checked_conditions,
)
from ..discrete.parallel import total
from ..discrete.space import lumped_mass, require_field
from ..expressions import Data
from ..generator import Generator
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
from .held import Held
from .horizon import Horizon
from .instant import Instant
from .memory import require_memory
from .run import Run
from .solutions import ErgodicSolution, HorizonSolution
from .timeline import Timeline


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
    max_iterations: int = 100,
    output: FilePath | None = None,
    overwrite: bool = False,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> HorizonSolution:
    """Solve -u_t + A(u) = `coupling`, ρ_t + A'(u)* ρ = `source` in `steps` equal steps.

    ρ starts as `rho0`, which is left unchanged, and u ends as `terminal_cost`. `bcs` are the
    density's. Leaving through an `Absorbing` boundary costs nothing, unless a `DirichletBC` in
    `value_bcs` gives u there; such a condition makes any boundary an exit.

    Raises `ConvergenceError`, with `residuals` and the last iterate `solution`, if the residual
    stays above `tolerance`, and `MemoryError` at once if the game cannot fit.
    """
    require_generator(generator)
    V, order = generator.V, checked_order(order, generator.scheme)
    require_field(rho0, "rho0", V)
    require_density(rho0, name="rho0")
    t_end, steps = require_positive(t_end, "t_end"), require_count(steps, "steps")
    for_rho = checked_conditions(bcs, V, (*DENSITY_CONDITIONS, StateConstraint), "the density")
    for_u = checked_conditions(value_bcs, V, VALUE_CONDITIONS, "the value function")
    require_memory(V, steps)
    run = Run(V, tolerance, max_iterations, output, overwrite, solver_parameters, options_prefix)
    with _borrowed(t) as clock:
        start, held = np.abs(rho0.dat.data_ro), Held(V, for_rho, for_u)  # abs: of round-off
        instant = Instant(generator, coupling, source, for_rho + for_u, clock, order, start)
        game = Horizon(instant, Timeline(t_end, steps, order), start, terminal_cost, held)
        return run.solve(game, lambda state, *report: _horizon_solution(game, state, *report))


def solve_ergodic_mfg(
    generator: Generator,
    coupling: Data = 0,
    *,
    bcs: Conditions = (),
    order: int | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 100,
    output: FilePath | None = None,
    overwrite: bool = False,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> ErgodicSolution:
    """Solve A(u) + λ = `coupling`, A'(u)* ρ = 0, with ∫u = 0 and ∫ρ = 1.

    Nobody enters or leaves, so `bcs` may hold only a `StateConstraint`. Raises `ConvergenceError`
    like `solve_mfg`.
    """
    require_generator(generator)
    V, order = generator.V, checked_order(order, generator.scheme)
    conditions = checked_conditions(
        bcs, V, (StateConstraint,), "an ergodic game, which keeps its mass"
    )
    run = Run(V, tolerance, max_iterations, output, overwrite, solver_parameters, options_prefix)
    uniform = 1 / total(V.mesh().comm, lumped_mass(V))
    game = Ergodic(Instant(generator, coupling, None, conditions, Constant(0.0), order, uniform))

    def solution(state: np.ndarray, residuals: list[float], gain: float) -> ErgodicSolution:
        (u,), (rho,) = _functions(V, state)
        return ErgodicSolution(residuals, gain, u, rho, game.constant(state))

    return run.solve(game, solution)


def _horizon_solution(
    game: Horizon, state: np.ndarray, residuals: list[float], gain: float
) -> HorizonSolution:
    entered = {label: np.cumsum([0, *mass]) for label, mass in game.entered.items()}
    produced = entered.pop(None, np.zeros(state.shape[1]))
    outflow = {str(label): 0 - mass for label, mass in entered.items()}
    u, rho = _functions(game.instant.V, state)
    mass = game.mean(state[1]) * game.instant.volume
    return HorizonSolution(residuals, gain, game.timeline.times, u, rho, mass, outflow, produced)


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
