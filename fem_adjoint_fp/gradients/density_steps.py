"""The transposed steps of a density.

The limiter counts as idle. So this is the derivative of the step where the density is smooth, and a
consistent step of the transposed equation everywhere.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..discrete.parallel import anywhere, total
from ..discrete.sensitivity import Sensitivity
from ..discrete.watch import inputs_in
from ..stepping.density_system import LONG_STEP, DensitySystem
from ..stepping.implicit_density import SDIRK_DIAGONAL
from .correction import CorrectionTranspose
from .density import digits, fixed_point, require_digits
from .sweep import STRETCH, Backward, ExplicitSweep, ImplicitSweep, Stage, Sweep

_FEEDBACK_TOLERANCE = 1e-2  # of a term that is O(dt) itself


class _DensitySweep(Sweep):
    """The cotangents of rates that stay are summed, and pulled back together."""

    _held: CorrectionTranspose | None = None

    def finish(self) -> dict[int, np.ndarray]:
        if self._held is not None:
            self._held.finish()
        return super().finish()

    @contextmanager
    def _correction(self, to: Sensitivity) -> Iterator[CorrectionTranspose | None]:
        """For the present data; None if nothing that is sought changes the rates."""
        equation = self._equation
        follows = equation.operator.discretization.has_gradient and equation.chain.is_torn
        if not (
            follows or (self._rates_matter if to is self._to else self._transpose.rates_matter(to))
        ):
            yield None
        elif to is not self._to or self._is_moving:
            yield (transpose := CorrectionTranspose(equation, to))
            transpose.finish()
        else:
            self._held = self._held or CorrectionTranspose(equation, to)
            yield self._held

    @cached_property
    def _rates_matter(self) -> bool:
        return self._transpose.rates_matter(self._to)

    @cached_property
    def _is_moving(self) -> bool:
        """Whether the rates or the losses may change from stage to stage."""
        equation, clock = self._equation, self._integrator.clock
        losses = (item for flux in equation.fluxes if flux.depends_on_density for item in flux.data)
        inputs = inputs_in(*equation.operator.data, *losses)
        return any(item is clock or item is equation.field for item in inputs)

    def _impose(self, cotangent: np.ndarray, share: float, is_before: bool = False) -> np.ndarray:
        mass, transpose = self._equation.mass, self._transpose
        if self._equation.is_closed:
            self._last_prices = self._prices
            return cotangent
        for bc in self._equation.conditions:
            bc.refresh()
        worth, self._last_prices = transpose.with_exits(cotangent / mass, share * self._prices)
        transpose.boundary.pull(cotangent - mass * worth, self._to)
        return mass * worth


class ExplicitDensitySweep(_DensitySweep, ExplicitSweep):
    """Stages that share their rates add up the cotangents of those, until the first of them."""

    _waiting: np.ndarray | None = None

    def finish(self) -> dict[int, np.ndarray]:
        if self._held is not None and self._waiting is not None:
            self._held.rates(self._waiting, None)
        return super().finish()

    @cached_property
    def _is_still(self) -> bool:
        moving = self._integrator.clock, self._equation.field
        return not any(a is b for a in inputs_in(*self._transpose.data()) for b in moving)

    def _keeps_guide(self) -> bool:
        return self._equation.correction.is_following

    def _euler(self, cotangent: np.ndarray, weight: float, stage: Stage, dt: float) -> np.ndarray:
        equation, transpose, to = self._equation, self._transpose, self._to
        chain, correction = equation.chain, equation.correction
        mass, density = equation.mass, stage.values
        if self._waiting is None:
            chain.follow(stage.guide)
        plain = worth = cotangent / mass
        worth *= weight * dt
        if correction.coupling is not None:
            drop = equation.graph.weighted_drop(
                correction.stable_coupling(correction.coupling, dt), plain
            )
            worth = plain + ~equation.dirichlet * drop / mass
        prices = dt * weight * self._last_prices
        with self._correction(to) as rates:
            if rates is not None and self._waiting is None:
                self._waiting = np.zeros(equation.graph.size)
            result = transpose.gain(chain.high, worth, prices, density, self._waiting)
            if rates is not None and self._waiting is not None:
                if correction.coupling is not None and rates.reaches_data:
                    rates.coupling(plain, equation.rate(density, chain.high), dt)
                if self._is_moving or stage.guide is density and chain.is_torn:
                    result += rates.rates(self._waiting, stage.guide)
                    self._waiting = None
        result += weight * cotangent
        if equation.fluxes or not self._is_still:
            result += transpose.pull_fluxes(density, worth, prices, to) + to.of_state()
        return result


class ImplicitDensitySweep(_DensitySweep, ImplicitSweep):
    _digits = np.zeros(2)

    def _is_whole(self) -> bool:
        return self._integrator.is_autonomous

    def _backward(
        self, time: float, dt: float, start: np.ndarray, end: np.ndarray, is_second_order: bool
    ) -> Backward:
        equation, to = self._equation, self._to
        late = 0.5 if is_second_order else 1.0  # where in the step the coefficients are read

        def backward(cotangent: np.ndarray) -> np.ndarray:
            begun = start.copy()
            if is_begun := is_second_order or bool(equation.reentries):
                self._stand(time, start)
                equation.close_loops(begun, equation.impose(begun))
            self._stand(time + late * dt, begun + late * (end - begun))
            equation.refresh()
            equation.chain.follow(end)
            solves = _Solves(self._integrator.accurate, equation, begun, end, dt, is_second_order)
            level = self._level(cotangent, end, dt)
            cotangent = cotangent - level * equation.mass
            self._shifted = self._prices + level
            feedback, trial = np.zeros_like(start), to.of_state_alone()
            if equation.is_nonlinear:
                feedback = fixed_point(
                    equation.comm,
                    lambda last: self._through(solves, cotangent + late * last, trial)[2],
                    feedback,
                    _FEEDBACK_TOLERANCE,
                )
            of_start, of_given, feedback = self._through(solves, cotangent + late * feedback, to)
            self._stand(time + dt, end)
            self._transpose.boundary.pull(of_given, to)
            self._stand(time, start)
            of_start += (1 - late * equation.is_nonlinear) * feedback + level * equation.mass
            return self._impose(of_start, 1.0) if is_begun else of_start

        return backward

    def _level(self, cotangent: np.ndarray, end: np.ndarray, dt: float) -> float:
        """Where nobody leaves, a long step would lose the differences of worth beside its mean."""
        equation, comm = self._equation, self._equation.comm
        if dt < LONG_STEP * equation.safe_step:
            return 0.0
        if anywhere(comm, equation.exits(equation.chain.high)[0] != 0):
            return 0.0
        return total(comm, cotangent * end) / (total(comm, equation.mass * end) or 1)

    def finish(self) -> dict[int, np.ndarray]:
        require_digits(self._digits)
        return super().finish()

    def _through(
        self, solves: "_Solves", cotangent: np.ndarray, to: Sensitivity
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cotangents of the start, of the given values at the end, and of the rates' ρ."""
        equation, transpose = self._equation, self._transpose
        rates, mass, is_given = equation.chain.high, equation.mass, equation.dirichlet
        running = transpose.gain(rates, *transpose.with_exits(0 * mass, self._shifted))
        worths, of_start = solves.backward(~is_given * cotangent, ~is_given * running)
        of_given, feedback, of_rates = is_given * cotangent, 0 * mass, None
        with self._correction(to) as correction:
            for stage, worth in zip(solves.stages, worths, strict=True):
                if correction is not None and equation.correction.coupling is not None:
                    correction.coupling(worth, stage.change / solves.short)
                worth, prices = transpose.with_exits(worth, stage.duration * self._shifted)
                if correction is not None:
                    of_rates = transpose.of_rates(stage.density, worth, of_rates)
                    if correction.reaches_data and solves.short > LONG_STEP * equation.safe_step:
                        self._digits = self._digits + digits(rates, stage.density, worth)
                equation.field.dat.data_wo[:] = stage.density
                feedback += transpose.pull_fluxes(stage.density, worth, prices, to)
                if equation.conditions:
                    fed = is_given * transpose.gain(rates, worth, prices)
                    of_given += stage.place * fed
                    of_start += (1 - stage.place) * fed
            equation.field.dat.data_wo[:] = solves.middle
            if correction is not None and of_rates is not None:
                feedback += correction.rates(of_rates, solves.stages[-1].density)
        swapped = is_given * mass * transpose.with_exits(cotangent / mass, self._shifted)[0]
        return of_start + swapped, of_given - swapped, feedback + to.of_state()


class _Solved(NamedTuple):
    """A stage of an implicit step, with its `change` from what was known and its `place` in it."""

    density: np.ndarray
    change: np.ndarray
    duration: float
    place: float


class _Solves:
    """Those of one implicit step, whose coefficients read the density `middle`."""

    def __init__(
        self,
        system: DensitySystem,
        equation: Any,
        start: np.ndarray,
        end: np.ndarray,
        dt: float,
        is_second_order: bool,
    ) -> None:
        self._system, self.middle = system, equation.field.dat.data_ro.copy()
        self.short = short = SDIRK_DIAGONAL * dt if is_second_order else dt
        system.prepare(equation.chain.high, equation.correction.coupling, short)
        self.stages = [_Solved(end, end - start, short, 1)]
        if is_second_order:
            given = start + SDIRK_DIAGONAL * (end - start)
            first = system.solve(start, short * equation.fluxes.gain(), given)
            self.stages = [
                _Solved(first, first - start, dt - short, SDIRK_DIAGONAL),
                _Solved(end, end - start - STRETCH * (first - start), short, 1),
            ]

    def backward(
        self, cotangent: np.ndarray, running: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Each stage's worth times its duration, and the start's cotangent."""
        solve, times_mass = self._system.elimination.backward, self._system.times_mass
        last = solve(cotangent + self.short * running)
        known = times_mass(last)
        if len(self.stages) == 1:
            return [self.short * last], known
        first = solve(STRETCH * known + self.stages[0].duration * running)
        return [self.short * first, self.short * last], (1 - STRETCH) * known + times_mass(first)
