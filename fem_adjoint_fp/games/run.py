"""Solving any game to its tolerance, and writing the solution or saying why there is none."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space

from ..discrete.linear import SolverOptions
from ..discrete.parallel import smallest
from ..discrete.resolution import warn_of_accuracy
from ..equations.density import is_negative
from ..errors import NegativeDensity
from ..models.arguments import checked_flag, require_count, require_paths, require_positive
from ..output import Recorder
from ..output.files import FilePath
from ..stepping.newton import Unsettled, recent
from .continuation import Continuation
from .game import Game
from .residual import exploitability
from .solutions import GameNotSolved, Solution

S = TypeVar("S", bound=Solution)


class Run:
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
        options = SolverOptions(solver_parameters, options_prefix)
        _require_own_method(options)
        parameters = options.given()
        for name, kind in (("snes_atol", float), ("snes_rtol", float), ("snes_max_it", int)):
            if isinstance(parameters.get(name), str):  # from the command line
                parameters[name] = kind(parameters[name])
        tolerance = parameters.pop("snes_atol", parameters.pop("snes_rtol", tolerance))
        max_iterations = parameters.pop("snes_max_it", max_iterations)
        self._tolerance = require_positive(tolerance, "tolerance")
        self._max_iterations = require_count(max_iterations, "max_iterations")
        self._options = SolverOptions(parameters, options_prefix)
        require_paths(output=output)
        self._output, self._overwrite = output, checked_flag(overwrite, "overwrite")
        if output is not None:
            Recorder(output, V.mesh().comm, overwrite)  # fails now rather than after the solve

    def solve(self, game: Game, build: Callable[[np.ndarray, list[float], float], S]) -> S:
        try:
            # A trial step may overflow, and is then refused for its residual.
            with np.errstate(all="ignore"):
                path = Continuation(game, self._options, self._tolerance, self._max_iterations)
                state = path.run()
                if path.residuals[-1] <= self._tolerance and game.freeze(state):
                    game.system.is_guided = True
                    state = path.polished(state)
                overshoot = self._overshoot(game, path, state)
                if overshoot > 0 and game.make_monotone():
                    state = path.polished(state)
                    overshoot = self._overshoot(game, path, state)
                solution = build(state, path.residuals, self._gain(game, path, state))
        finally:
            game.destroy()
        if is_negative(lowest := smallest(game.comm, state[1]), 0):
            raise NegativeDensity(lowest)
        if not path.residuals[-1] <= self._tolerance:
            raise GameNotSolved(self._failure(solution), solution)
        if overshoot > 0:
            raise GameNotSolved(
                f"the game is not solved: u leaves the range of all costs, by {overshoot:.2g} of "
                "its size; use a monotone scheme such as fp.EdgeViscosity(), or order=1",
                solution,
            )
        if self._output is not None:
            solution.write(self._output, self._overwrite)
        return solution

    def _gain(self, game: Game, path: Continuation, state: np.ndarray) -> float:
        """NaN if no best response is found, which takes nothing from the state itself."""
        try:
            return exploitability(game, state) if path.residuals[-1] < np.inf else np.nan
        except Unsettled as failure:
            if path.residuals[-1] <= self._tolerance:
                warn_of_accuracy(f"the game is solved, but its exploitability is NaN: {failure}")
            return np.nan

    def _overshoot(self, game: Game, path: Continuation, state: np.ndarray) -> float:
        """That of a solved game, beyond what the tolerance explains at a single vertex."""
        if not path.residuals[-1] <= self._tolerance:
            return 0.0
        overshoot = game.overshoot(state)
        return overshoot if overshoot > self._tolerance * np.sqrt(game.system.V.dim()) else 0.0

    def _failure(self, solution: Solution) -> str:
        if solution.iterations >= self._max_iterations:
            cure = "raise max_iterations"
        else:
            cure = "no step lowers it; check that H is convex, smooth in p and finite at rho = 0"
        return (
            f"the game is not solved: after {solution.iterations} iterations "
            f"{recent(solution.residuals)}, above the tolerance {self._tolerance:g}; {cure}, or "
            "try more viscosity, a shorter horizon or a coupling that rises with rho. The error "
            "holds the history in .residuals and the last iterate in .solution"
        )


def _require_own_method(options: SolverOptions) -> None:
    given, own = options.given(), {"pc_type": "python", "snes_type": "newtonls"}
    options.refuse(
        "a game has no assembled matrix, and brings its own Newton method and preconditioner; set "
        "its Krylov method instead, as by ksp_type, ksp_rtol and ksp_max_it",
        *(name for name in own if given.get(name) != own[name]),
        "pc_python_type",
        "snes_mf",
        "snes_mf_operator",
    )
