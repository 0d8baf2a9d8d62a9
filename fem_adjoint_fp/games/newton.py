"""A Jacobian-free Newton–Krylov method (Knoll and Keyes, 2004) on all unknowns of a game.

The stabilization follows the state in ways that no form differentiates. So the Jacobian acts by
differences, and the game's own linearization preconditions it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..discrete.linear import SolverOptions
from ..discrete.matrices import Shell
from ..discrete.parallel import anywhere, largest
from ..errors import StepError
from .game import Game
from .krylov import destroying
from .system import DIFFERENCE

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",  # of the step that `_search` has chosen
    "snes_max_it": 2**30,  # the caller of `solve` ends the iteration
    "snes_max_funcs": 2**30,
    "snes_max_linear_solve_fail": 2**30,
    "ksp_type": "fgmres",
    "ksp_rtol": 0.03,
    "ksp_max_it": 10,
    "ksp_gmres_restart": 10,
}
# Of its density, a vertex keeps in one iteration at least the residual, within these bounds.
_LEAST_SHARES = (1e-3, 0.1)
# A full step is policy iteration, which often raises the residual on its way to the solution.
# So a step may reach this multiple of the greatest of the last few residuals.
_SETBACK, _REMEMBERED = 3, 4
_LENGTHS = [0.5**halvings for halvings in range(7)]

Reason = PETSc.SNES.ConvergedReason


class Newton:
    """For a game whose weights and viscosity stay as they are.

    With `fixed_density` only u is solved for, which gives the best response to that density.
    """

    def __init__(self, game: Game, options: SolverOptions, fixed_density: bool = False) -> None:
        self._game, self._options, self._fixed_density = game, options, fixed_density
        self._evaluated = self._base = np.empty(0)

    def solve(self, state: np.ndarray, is_done: Callable[[list[float]], bool]) -> np.ndarray:
        """Iterate until `is_done(residuals)`, or until no step is acceptable."""
        self._shape, self._is_stuck = state.shape, False
        self._residuals: list[float] = []

        def test(_: Any, __: int, norms: tuple[float, float, float]) -> int:
            self._residuals.append(norms[2])
            if is_done(self._residuals):
                return Reason.CONVERGED_FNORM_ABS
            return Reason.DIVERGED_LINE_SEARCH if self._is_stuck else Reason.ITERATING

        self.defect(state)  # bad input fails here, outside PETSc
        jacobian = Shell(self._differenced, state.shape).matrix(self._game.comm)
        unknown, defect = jacobian.createVecs()
        snes = PETSc.SNES().create(self._game.comm)
        with destroying(snes, jacobian, unknown, defect):
            options = self._set_up(snes, jacobian, defect)
            snes.setConvergenceTest(test)
            unknown.array[:] = state.ravel()
            try:
                with options.inserted_options():
                    snes.solve(None, unknown)
            except PETSc.Error as error:
                raise error.__cause__ or error from None  # what the user's own function raised
            return self._as_state(unknown).copy()

    def defect(self, state: np.ndarray) -> np.ndarray:
        """The last one is kept, since the line search has found it before PETSc asks."""
        if self._differs(state, self._evaluated):
            self._last_defect = self._game.defect(state)
            self._evaluated = state.copy()
            if self._fixed_density:
                self._last_defect[1] = 0
        return self._last_defect

    def policy_change(self, state: np.ndarray) -> np.ndarray:
        """The change of u to the cost of its own strategy, whose equation is linear."""
        self._linearize(state)
        return -self._game.value_correction(self._base_defect[0])

    def _set_up(self, snes: PETSc.SNES, jacobian: PETSc.Mat, defect: PETSc.Vec) -> OptionsManager:
        def store(_: Any, state: PETSc.Vec, result: PETSc.Vec) -> None:
            result.array[:] = (self._game.weights * self.defect(self._as_state(state))).ravel()

        snes.setFunction(store, defect)
        snes.setJacobian(lambda _, state, *__: self._linearize(self._as_state(state)), jacobian)
        preconditioner = snes.getKSP().getPC()
        preconditioner.setType("python")
        preconditioner.setPythonContext(Shell(self._corrected, self._shape))
        options = OptionsManager(_DEFAULTS | (self._options.parameters or {}), self._options.prefix)
        options.set_from_options(snes)
        snes.setLineSearchPreCheck(self._search)
        self._inner_tolerance = snes.getKSP().rtol / 2
        return options

    def _as_state(self, vector: PETSc.Vec) -> np.ndarray:
        return vector.array_r.reshape(self._shape)

    def _differs(self, state: np.ndarray, other: np.ndarray) -> bool:
        return anywhere(self._game.comm, not np.array_equal(state, other))

    def _trial_defect(self, state: np.ndarray) -> np.ndarray:
        """Infinite where the state has left the domain of the user's formulas."""
        try:
            return self.defect(state)
        except StepError:
            return np.full_like(state, np.inf)

    def _linearize(self, state: np.ndarray) -> None:
        if self._differs(state, self._base):
            self._base, self._base_defect = state.copy(), self.defect(state)
            self._game.linearize(self._base)

    def _differenced(self, direction: np.ndarray) -> np.ndarray:
        game = self._game
        step = DIFFERENCE / (largest(game.comm, np.abs(direction) / game.scales) or 1)
        change = self._trial_defect(self._base + step * direction) - self._base_defect
        return game.weights * change / step

    def _corrected(self, weighted: np.ndarray) -> np.ndarray:
        game = self._game
        defect = weighted / game.weights
        if self._fixed_density:
            return np.stack([game.value_correction(defect[0]), np.zeros_like(defect[1])])
        return game.correction(defect, self._inner_tolerance * game.norm(defect))

    def _search(self, _: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Replace the step that PETSc will subtract by one that is safe to take."""
        full, now = self._as_state(step).copy(), self._residuals[-1]
        # Newton's iterates stay positive for the user's formulas. None of them is ever returned.
        most = (1 - np.clip(now, *_LEAST_SHARES)) * self._base[1]

        def shortened(length: float) -> np.ndarray:
            return np.stack([length * full[0], np.minimum(length * full[1], most)])

        @cache
        def reached(length: float) -> float:
            return self._game.norm(self._trial_defect(self._base - shortened(length)))

        # Where D_pH is like a root of p, the full step overshoots and half of it is right.
        halves = not reached(1.0) <= 0.3 * now and reached(0.5) <= min(0.6 * now, reached(1.0))
        allowed = _SETBACK * max(self._residuals[-_REMEMBERED:])
        length = 0.5 if halves else next((s for s in _LENGTHS if reached(s) <= allowed), None)
        self._is_stuck = length is None
        step.array[:] = 0 if length is None else shortened(length).ravel()
        return True
