"""Solving a game by way of more viscous ones."""

from collections.abc import Callable

import numpy as np

from ..stepping.linear import SolverOptions
from .game import Game
from .newton import Newton

_FIRST_SPREAD = 0.1  # the first viscosity, in units of length² / duration
_FACTOR = 4.0
_ON_THE_WAY = 0.02  # the residual at which a more viscous game is a good enough start
_PATIENCE = 6  # iterations in which the residual must halve


class Continuation:
    """`residuals` has the residual at the start and after each iteration, of the game then at hand."""

    def __init__(
        self,
        game: Game,
        options: SolverOptions,
        tolerance: float,
        max_iterations: int,
        show: Callable[[int, float], None],
    ) -> None:
        self._game, self._newton = game, Newton(game, options)
        self._tolerance, self._max_iterations, self._show = tolerance, max_iterations, show
        self.residuals: list[float] = []

    def run(self) -> np.ndarray:
        """The last state, with exact mass. The last of `residuals` is its own."""
        game, instant = self._game, self._game.instant
        first = _FIRST_SPREAD * instant.length**2 / game.duration
        least = max(instant.viscosity, 1e-3 * first)
        extra = first if first > least else 0.0
        solved: tuple[np.ndarray, float] | None = None
        factor = _FACTOR
        while True:
            instant.extra_viscosity = extra
            start = game.first_guess() if solved is None else solved[0]
            game.rescale(start)
            state, is_solved = self._iterate(start, _ON_THE_WAY) if extra else self._finish(start)
            if (is_solved and not extra) or self._is_spent:
                break
            if is_solved:
                solved = state, extra
            elif solved is None:
                extra = 2 * _FACTOR * (extra + least)
                continue
            else:
                factor = np.sqrt((solved[1] + least) / (extra + least))
                if factor < 1.02:
                    break
            extra = (solved[1] + least) / factor - least
            if extra < (np.sqrt(factor) - 1) * least * 0.5:
                extra = 0.0
        if not is_solved or extra:
            instant.extra_viscosity = 0.0
            state = self._conserving(state)
        return state

    @property
    def _is_spent(self) -> bool:
        return len(self.residuals) > self._max_iterations

    def _finish(self, state: np.ndarray) -> tuple[np.ndarray, bool]:
        target = self._tolerance / 2
        while True:
            state, is_solved = self._iterate(state, target)
            if self.residuals[-1] > self._tolerance:
                return state, False
            state = self._conserving(state)
            if self.residuals[-1] <= self._tolerance or not is_solved or self._is_spent:
                return state, self.residuals[-1] <= self._tolerance
            target /= 10

    def _conserving(self, state: np.ndarray) -> np.ndarray:
        state = self._game.conserving(state)
        self.residuals[-1] = self._game.norm(self._game.defect(state))
        return state

    def _iterate(self, state: np.ndarray, target: float) -> tuple[np.ndarray, bool]:
        seen = []

        def is_done(iterations: int, residual: float) -> bool:
            seen.append(residual)
            if iterations or not self.residuals:
                self.residuals.append(residual)
                self._show(len(self.residuals) - 1, residual)
            is_slow = iterations >= _PATIENCE and residual > seen[-1 - _PATIENCE] / 2
            return residual <= target or is_slow or self._is_spent

        state, residual = self._newton.solve(state, is_done)
        self.residuals[-1] = residual
        return state, residual <= target
