"""PETSc's Newton–Krylov method on all unknowns of a game at once.

The stabilization follows the state in ways that no form differentiates. So the Jacobian acts by
differences, and the game's own linearization preconditions it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..discrete.parallel import anywhere, largest
from ..errors import StepError
from ..stepping.linear import SolverOptions
from .game import Game
from .instant import DIFFERENCE
from .krylov import Shell, destroying

KRYLOV_VECTORS = 10
_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",  # of the step that `_search` has chosen
    "snes_max_funcs": -1,
    "snes_max_linear_solve_fail": 2**30,
    "ksp_type": "fgmres",
    "ksp_rtol": 0.03,
    "ksp_max_it": KRYLOV_VECTORS,
    "ksp_gmres_restart": KRYLOV_VECTORS,
}
_LEAST_SHARE = 0.1  # of its density that a vertex keeps in one iteration
_HALVINGS = 6
import os
_DEBUG = os.environ.get("DBG")

Reason = PETSc.SNES.ConvergedReason
Judge = Callable[[int, float], bool]


class Newton:
    """With `fixed_density` only u is solved for, which gives the best response to that density."""

    def __init__(self, game: Game, options: SolverOptions, fixed_density: bool = False) -> None:
        self._game, self._fixed_density = game, fixed_density
        self._options = options
        self._evaluated: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, state: np.ndarray, is_done: Judge) -> tuple[np.ndarray, float]:
        """Iterate until `is_done(iterations, residual)`, or until no step lowers the residual."""
        self._evaluated, self._is_stuck, self._shape = None, False, state.shape

        def test(_: Any, iterations: int, norms: tuple[float, float, float]) -> int:
            if is_done(iterations, norms[2]):
                return Reason.CONVERGED_FNORM_ABS
            return Reason.DIVERGED_LINE_SEARCH if self._is_stuck else Reason.ITERATING

        jacobian = Shell(self._differenced, state.shape).matrix(self._game.comm)
        unknown, defect = jacobian.createVecs()
        snes = PETSc.SNES().create(self._game.comm)
        with destroying(snes, jacobian, unknown, defect):
            snes.setFunction(self._store_defect, defect)
            snes.setJacobian(self._linearize, jacobian)
            snes.setTolerances(max_it=2**30)
            preconditioner = snes.getKSP().getPC()
            preconditioner.setType("python")
            preconditioner.setPythonContext(Shell(self._corrected, state.shape))
            options = OptionsManager(_DEFAULTS | (self._options.parameters or {}), self._options.prefix)
            options.set_from_options(snes)
            snes.setLineSearchPreCheck(self._search)
            snes.setConvergenceTest(test)
            self._ksp = snes.getKSP()
            unknown.array[:] = state.ravel()
            try:
                with options.inserted_options():
                    snes.solve(None, unknown)
            except PETSc.Error as error:
                raise error.__cause__ or error from None  # what the user's own function raised
            state = unknown.array_r.reshape(state.shape).copy()
        return state, self._game.norm(self._defect(state) / self._game.weights)

    def _defect(self, state: np.ndarray) -> np.ndarray:
        """The weighted defect. The last one is kept, since the line search has found it already."""
        kept = self._evaluated
        if kept is None or anywhere(self._game.comm, not np.array_equal(kept[0], state)):
            defect = self._game.weights * self._game.defect(state)
            if self._fixed_density:
                defect[1] = 0
            self._evaluated = kept = state.copy(), defect
        return kept[1]

    def _trial_defect(self, state: np.ndarray) -> np.ndarray:
        """Infinite where the state has left the domain of the user's formulas."""
        try:
            with np.errstate(all="ignore"):
                return self._defect(state)
        except StepError:
            return np.full_like(state, np.inf)

    def _store_defect(self, _: Any, state: PETSc.Vec, defect: PETSc.Vec) -> None:
        defect.array[:] = self._defect(state.array_r.reshape(self._shape)).ravel()

    def _linearize(self, _: Any, state: PETSc.Vec, *__: PETSc.Mat) -> None:
        self._base = state.array_r.reshape(self._shape).copy()
        self._base_defect = self._defect(self._base)
        self._game.linearize(self._base)

    def _differenced(self, direction: np.ndarray) -> np.ndarray:
        game = self._game
        step = DIFFERENCE / (largest(game.comm, np.abs(direction) / game.scales) or 1)
        return (self._trial_defect(self._base + step * direction) - self._base_defect) / step

    def _corrected(self, weighted: np.ndarray) -> np.ndarray:
        game = self._game
        defect = weighted / game.weights
        if self._fixed_density:
            return np.stack([game.value_correction(defect[0]), np.zeros_like(defect[1])])
        return game.correction(defect, 0.5 * self._ksp.rtol * game.norm(defect))

    def _search(self, _: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten PETSc's step, which it subtracts, until it lowers the residual."""
        game, base = self._game, self._base
        full = step.array_r.reshape(self._shape).copy()
        residual = game.norm(self._base_defect / game.weights)
        for halvings in range(_HALVINGS + 1):
            length = 0.5**halvings
            trial = length * full
            trial[1] = np.minimum(trial[1], (1 - _LEAST_SHARE) * base[1])
            with np.errstate(all="ignore"):
                reached = game.norm(self._trial_defect(base - trial) / game.weights)
            if reached <= (1 - 0.1 * length) * residual:
                break
        else:
            trial[:], self._is_stuck = 0, True
        if _DEBUG: print(f"   extra {game.instant.extra_viscosity:.2g} {residual:.2e}->{reached:.2e} len {length} ksp {self._ksp.its} lin {self._ksp.norm/residual:.2g} clipped {np.mean(length*full[1]>trial[1]):.3f}", flush=True)
        step.array[:] = trial.ravel()
        return True
