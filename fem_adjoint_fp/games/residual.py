"""All unknowns of a game as one equation for Newton's method, and the best response to a state."""

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..discrete.krylov import MOST_ITERATIONS
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere
from ..stepping.newton import NEWTON_OPTIONS, Residual, newton
from .game import FORCING, Game
from .system import DIFFERENCE

_BASIS = 10  # The preconditioner is nearly exact, and each vector holds all times.
_DEFAULTS = NEWTON_OPTIONS | {
    "ksp_type": "fgmres",
    "ksp_rtol": FORCING,
    "ksp_max_it": _BASIS,
    "ksp_gmres_restart": _BASIS,
}
_KEPT = 0.1  # Far from a solution, a vertex keeps this share of its density in an iteration.
_RESPONDED = 1e-6  # the gain is of second order in the residual, so this leaves only rounding


class GameResidual(Residual):
    """For a game whose weights and viscosity stay as they are.

    With `fixed_density` only u is solved for, which gives the best response to that density.
    `history` holds the residuals of the last solve.
    """

    difference = DIFFERENCE

    def __init__(self, game: Game, target: float = 0, fixed_density: bool = False) -> None:
        self._game, self._target, self._fixed_density = game, target, fixed_density
        self.comm, self.scales = game.comm, game.scales
        self.name = "the best response" if fixed_density else "the game"
        if added := game.system.extra_viscosity:
            self.name += f" with an added viscosity of {added:.2g}"
        self._evaluated = self._linearized = np.empty(0)
        self.history: list[float] = []

    def solve(self, state: np.ndarray, options: SolverOptions, most: int) -> np.ndarray:
        """Iterate until the residual meets the target, at `most` so many times."""
        self.solver = OptionsManager(_DEFAULTS | (options.parameters or {}), options.prefix)
        self.solver.snes = snes = PETSc.SNES().create(self.comm)
        try:
            snes.ksp.pc.setType("python")
            self.solver.set_from_options(snes)
            snes.setTolerances(max_it=most)
            return newton(self, state)
        finally:
            snes.destroy()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The last one is kept, since the line search has found it before PETSc asks."""
        if self._differs(x, self._evaluated):
            self._defect = self._game.weights * self._game.defect(x)
            self._evaluated = x.copy()
            if self._fixed_density:
                self._defect[1] = 0
        return self._defect

    def is_solved(self, residuals: list[float]) -> bool:
        """A best response takes at least one step, or a small gain would count as none."""
        self.history = residuals
        return residuals[-1] <= self._target and (len(residuals) > 1 or not self._fixed_density)

    def linearize(self, x: np.ndarray) -> None:
        if self._differs(x, self._linearized):
            self._linearized = x.copy()
            self._game.linearize(self._linearized)

    def precondition(self, defect: np.ndarray) -> np.ndarray:
        game, defect = self._game, defect / self._game.weights
        if self._fixed_density:
            return np.stack([game.value_correction(defect[0]), np.zeros_like(defect[1])])
        return game.correction(defect, self.solver.snes.ksp.rtol / 2 * game.norm(defect))

    def trimmed(self, x: np.ndarray, step: np.ndarray, residual: float) -> np.ndarray:
        """Iterates stay positive for the user's formulas. Near a solution they may fall faster."""
        return np.stack([step[0], np.minimum(step[1], (1 - min(residual, _KEPT)) * x[1])])

    def policy_change(self, state: np.ndarray) -> np.ndarray:
        """The change of u to the cost of the strategy last linearized, whose equation is linear."""
        return -self._game.value_correction(self(state)[0] / self._game.weights[0])

    def _differs(self, state: np.ndarray, other: np.ndarray) -> bool:
        return anywhere(self.comm, not np.array_equal(state, other))


def exploitability(game: Game, state: np.ndarray) -> float:
    """The cost of the strategy -D_pH(Du), less that of the best response to the density."""
    residual = GameResidual(game, _RESPONDED, fixed_density=True)
    residual.linearize(state)
    kept = game.expected_cost(state, residual.policy_change(state))
    response = residual.solve(state, SolverOptions(), MOST_ITERATIONS)
    best = game.expected_cost(response, residual.policy_change(response))
    return max(kept - best, 0.0)  # she may also keep her strategy
