"""Solving a game by way of more viscous ones: natural continuation (Allgower and Georg, 1990)."""

import numpy as np

from ..discrete.linear import SolverOptions
from ..errors import StepError
from ..stepping.newton import Unsettled
from .game import Game
from .residual import GameResidual

# Viscosities, in units of length² / duration.
_FIRST_SPREAD = 0.3  # which evens a crowd out, so that the game is nearly linear
_LEAST_SPREAD = 3e-4  # Below this, the way to no viscosity at all is one step.
_GREATEST_SPREAD = 1e9
_FACTOR = 4.0
_ON_THE_WAY = 0.02  # the residual at which a more viscous game is a good enough start


class Continuation:
    """`residuals` has the first residual and one for each iteration, of the game then at hand."""

    def __init__(
        self, game: Game, options: SolverOptions, tolerance: float, max_iterations: int
    ) -> None:
        self._game, self._options = game, options
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self.residuals: list[float] = []
        self._may_sketch = True

    def run(self) -> np.ndarray:
        """The last state, with exact mass. The last of `residuals` is its own, in the true game."""
        system = self._game.system
        unit = system.length**2 / self._game.duration
        self._least = max(system.mean_viscosity, _LEAST_SPREAD * unit)
        viscosity = max(_FIRST_SPREAD * unit, self._least)
        state, is_solved = self._attempt(None, viscosity)
        while not (is_solved or self._is_spent) and viscosity < _GREATEST_SPREAD * unit:
            viscosity *= 2 * _FACTOR
            state, is_solved = self._attempt(None, viscosity)

        last, factor = state, _FACTOR if is_solved else 1.0
        closest, missed = None, np.inf  # of the attempts at the true game
        # A smaller change would be lost in the residual that is left on the way.
        while viscosity > self._least and factor > 1 + _ON_THE_WAY and not self._is_spent:
            steps = round(np.log(viscosity / self._least) / np.log(factor))  # equal ones
            lower = self._least * (viscosity / self._least) ** (1 - 1 / max(steps, 1))
            last, is_solved = self._attempt(state, lower)
            if lower == self._least and self.residuals[-1] < missed:
                closest, missed = last, self.residuals[-1]
            if is_solved:
                state, viscosity = last, lower
            else:
                factor = np.sqrt(viscosity / lower)
        if is_solved and viscosity == self._least:
            return last
        system.extra_viscosity = 0.0
        self._game.sketch(False)
        last = self._game.adopted(last if closest is None else closest)
        self._game.rescale(last)
        return self._conserving(last)

    def polished(self, state: np.ndarray) -> np.ndarray:
        """Like `run`, for a game that has changed a little since `state` solved it."""
        near, is_solved = self._finish(state)
        return near if is_solved else self.run()

    @property
    def _is_spent(self) -> bool:
        return len(self.residuals) > self._max_iterations

    def _attempt(self, state: np.ndarray | None, viscosity: float) -> tuple[np.ndarray, bool]:
        """A game on the way is solved as a sketch, until that fails."""
        if self._game.sketch(self._may_sketch and viscosity > self._least):
            sketched, self._may_sketch = self._solve(state, viscosity)
            if self._may_sketch or self._is_spent:
                return sketched, self._may_sketch
            self._game.sketch(False)
        reached, is_solved = self._solve(state, viscosity)
        self._may_sketch &= is_solved
        return reached, is_solved

    def _solve(self, state: np.ndarray | None, viscosity: float) -> tuple[np.ndarray, bool]:
        game = self._game
        game.system.extra_viscosity = viscosity - self._least
        if state is None:
            state = self._start(viscosity)
        state = game.adopted(state)
        game.rescale(state)
        if viscosity > self._least:
            return self._iterate(state, _ON_THE_WAY)
        return self._finish(state)

    def _start(self, viscosity: float) -> np.ndarray:
        """A steep terminal cost is let in by degrees, from the size that the noise evens out."""
        game, steepness = self._game, self._game.steepness()
        game.share = min(viscosity / steepness, 1) if steepness else 1.0
        state = game.first_guess()
        game.rescale(state)
        game.linearize(state)
        state[0] += GameResidual(game).policy_change(state)
        while game.share < 1 and not self._is_spent:
            game.rescale(state)
            state = self._iterate(state, _FACTOR * _ON_THE_WAY)[0]
            game.share = min(_FACTOR * game.share, 1)
        game.share = 1.0
        return state

    def _finish(self, state: np.ndarray) -> tuple[np.ndarray, bool]:
        """Making the mass exact moves the density a little, and may take one more iteration."""
        while True:
            state, is_solved = self._iterate(state, self._tolerance)
            if not is_solved:
                return state, False
            state = self._conserving(state)
            if self.residuals[-1] <= self._tolerance or self._is_spent:
                return state, self.residuals[-1] <= self._tolerance

    def _conserving(self, state: np.ndarray) -> np.ndarray:
        state = self._game.conserving(state)
        try:
            self.residuals[-1] = self._game.norm(self._game.defect(state))
        except StepError:  # far from a solution, the density may leave a formula's domain
            self.residuals[-1] = np.inf
        return state

    def _iterate(self, state: np.ndarray, target: float) -> tuple[np.ndarray, bool]:
        """The last iterate, and whether it has reached the `target`."""
        left = self._max_iterations - len(self.residuals[1:])
        residual, is_solved = GameResidual(self._game, target), True
        try:
            state = residual.solve(state, self._options, left)
        except Unsettled as failure:
            state, is_solved = failure.last, False
        first, *later = residual.history or [np.inf]
        self.residuals = (self.residuals or [first]) + later
        self.residuals[-1] = (later or [first])[-1]
        return state, is_solved
