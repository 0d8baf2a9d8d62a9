"""The public functions: their arguments checked, a game built and solved, and the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from firedrake import Constant, DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import DENSITY_CONDITIONS, Conditions, StateConstraint, checked_conditions
from ..discrete.parallel import smallest, total
from ..discrete.space import lumped_mass, require_field
from ..errors import StepError
from ..expressions import Data
from ..generator import Generator
from ..models.arguments import checked_clock, checked_order, require_density, require_positive
from ..output import Recorder
from ..output.files import FilePath
from ..stepping.linear import SolverOptions
from .continuation import Continuation
from .ergodic import Ergodic
from .exploitability import exploitability
from .game import Game
from .held import Held
from .horizon import Horizon
from .instant import Instant
from .memory import require_memory
from .progress import iteration_counter
from .solutions import ErgodicSolution, GameNotSolved, HorizonSolution, Solution
from .timeline import Timeline

S = TypeVar("S", bound=Solution)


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
    V, order = _space_of(generator), checked_order(order, generator.scheme)
    require_field(rho0, "rho0", V)
    require_density(rho0, name="rho0")
    t_end, steps = require_positive(t_end, "t_end"), _checked_count(steps, "steps")
    for_rho = checked_conditions(bcs, V, (*DENSITY_CONDITIONS, StateConstraint), "the density")
    for_u = checked_conditions(value_bcs, V, (DirichletBC, StateConstraint), "the value function")
    require_memory(V, steps)
    run = _Run(V, tolerance, max_iterations, output, overwrite, solver_parameters, options_prefix)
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
    V, order = _space_of(generator), checked_order(order, generator.scheme)
    conditions = checked_conditions(
        bcs, V, (StateConstraint,), "an ergodic game, which keeps its mass"
    )
    run = _Run(V, tolerance, max_iterations, output, overwrite, solver_parameters, options_prefix)
    uniform = 1 / total(V.mesh().comm, lumped_mass(V))
    game = Ergodic(Instant(generator, coupling, None, conditions, Constant(0.0), order, uniform))

    def solution(state: np.ndarray, residuals: list[float], gain: float) -> ErgodicSolution:
        (u,), (rho,) = _functions(V, state)
        return ErgodicSolution(residuals, gain, u, rho, game.constant(state))

    return run.solve(game, solution)


class _Run:
    """The arguments that both solvers share."""

    def __init__(
        self,
        V: Space,
        tolerance: float,
        max_iterations: int,
        output: FilePath | None,
        overwrite: bool,
        solver_parameters: dict[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        # PETSc's names for the two limits hold for the whole solve, not for each viscosity.
        parameters = dict(solver_parameters or {})
        tolerance = parameters.pop("snes_atol", parameters.pop("snes_rtol", tolerance))
        max_iterations = parameters.pop("snes_max_it", max_iterations)
        self._tolerance = require_positive(tolerance, "tolerance")
        self._max_iterations = _checked_count(max_iterations, "max_iterations")
        self._options = SolverOptions(parameters, options_prefix)
        self._output, self._overwrite = output, overwrite
        if output is not None:
            Recorder(output, V.mesh().comm, overwrite)  # fails now rather than after the solve

    def solve(self, game: Game, build: Callable[[np.ndarray, list[float], float], S]) -> S:
        try:
            # A trial step may overflow, and is then refused for its residual.
            with iteration_counter(game.comm, self._tolerance) as show, np.errstate(all="ignore"):
                path = Continuation(
                    game, self._options, self._tolerance, self._max_iterations, show
                )
                state = path.run()
                gain = exploitability(game, state) if path.residuals[-1] < np.inf else np.nan
                solution = build(state, path.residuals, gain)
        finally:
            game.destroy()
        if (lowest := smallest(game.comm, state[1])) < 0:
            raise StepError(
                f"the density would become negative ({lowest:.3g}): an outflow or a sink takes "
                "more than is there; weaken it, or let it vanish with rho"
            )
        if not path.residuals[-1] <= self._tolerance:
            raise GameNotSolved(self._failure(solution), solution)
        if self._output is not None:
            solution.write(self._output, self._overwrite)
        return solution

    def _failure(self, solution: Solution) -> str:
        if solution.iterations >= self._max_iterations:
            cure = "raise max_iterations"
        else:
            cure = "no step lowers it; check that H is convex, smooth in p and finite at rho = 0"
        return (
            f"the game is not solved: after {solution.iterations} iterations the residual is "
            f"{solution.residuals[-1]:.2g}, above the tolerance {self._tolerance:g}; {cure}, or "
            "try more viscosity, a shorter horizon or a coupling that rises with rho. The error "
            "holds the history in .residuals and the last iterate in .solution"
        )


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


def _space_of(generator: Generator) -> Space:
    if not isinstance(generator, Generator):
        raise TypeError(
            f"the first argument must be a Generator, not a {type(generator).__name__}; "
            "make one with fp.Generator(V, hamiltonian, viscosity)"
        )
    return generator.V


def _checked_count(count: int, name: str) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"{name} must be a positive integer, not {count!r}")
    return int(count)


@contextmanager
def _borrowed(t: Constant | None) -> Iterator[Constant]:
    """The user's clock, put back afterwards."""
    clock = checked_clock(t)
    time = float(clock)
    try:
        yield clock
    finally:
        clock.assign(time)
