"""A crowd's speed by its density, and its demand and supply (Daganzo, 1994; Lebacque, 1996)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import COMM_SELF, Constant, Function
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..coefficients import as_scalar
from ..discrete.loops import Loops
from ..discrete.watch import Watch, data_in
from .sampled_formula import sample

# The law is linear between samples, which changes a smooth one by about 1e-8 of the free speed.
_INTERVALS = 2**14
# Fractions of max_density. The first stands for 0, where a law such as Weidmann's divides by zero.
_EMPTY, _NEARLY_EMPTY = 1e-30, 1e-15
_ROUND_OFF = 1e-9
# No wave may be this much faster than the walkers, since it shortens the step as much.
_FASTEST_WAVE = 1e3
# A standing crowd is this much slower to cross than an empty room, so it cuts nobody off.
_SLOWEST = 1e6


class SpeedLaw:
    """`speed(rho)`, checked and tabulated. `refresh` follows the `constants` in it.

    Attributes:
        table: That of speed_law.c, with the `critical_density` and the `capacity`.
        tip, tip_constant: Half the least slowness, below which |p| is round.
        forward_wave: The steepest rise of ρ·speed, which is the fastest wave along the walkers.
        backward_wave: Its steepest fall, which is the fastest wave against them.
    """

    def __init__(self, speed: Callable[[Expr], Any], max_density: float, V: Space) -> None:
        if not callable(speed) or isinstance(speed, Expr):
            raise TypeError("speed must be a function of the density, such as lambda rho: 1 - rho")
        self.max_density, self.tip_constant = max_density, Constant(1)
        self._densities = np.linspace(0, max_density, _INTERVALS + 1)
        self._samples = np.append(self._densities, _NEARLY_EMPTY * max_density)
        self._samples[0] = _EMPTY * max_density
        self._rho, self._loops = Function(V), Loops("crowds/speed_law.c", V.mesh().comm)
        self._formula = _formula(speed, self._rho)
        self.constants = tuple(item for item in data_in(self._formula) if item is not self._rho)
        self._watch = Watch(COMM_SELF, *self.constants)
        self.refresh()

    def refresh(self) -> None:
        self._watch.on_change(self._tabulate)

    def within_range(self, density: np.ndarray) -> np.ndarray:
        """Where the law is read for `density`, which round-off may have left just out of range."""
        return self._at_each(self._loops.within_range, density)

    def speed(self, density: np.ndarray) -> np.ndarray:
        return self._at_each(self._loops.speed, density)

    def slowness(self, density: np.ndarray) -> np.ndarray:
        """1 / speed, kept finite."""
        return self._at_each(self._loops.slowness, density, self._slowest)

    def demand(self, density: np.ndarray) -> np.ndarray:
        return self._at_each(self._loops.demand, density)

    def supply(self, density: np.ndarray) -> np.ndarray:
        return self._at_each(self._loops.supply, density)

    def _at_each(self, loop: Callable[..., None], density: np.ndarray, *more: float) -> np.ndarray:
        result = np.empty(len(density))
        loop(self.table, len(result), density, result, *more)
        return result

    def _tabulate(self) -> None:
        sampled = sample(self._formula, self._rho, self._samples)
        densities, speeds = self._densities, sampled[:-1].copy()
        _check_speeds(densities, speeds, nearly_free=sampled[-1])
        speeds[-1] = 0
        # The slope of ρ·speed, at both ends of each interval.
        slopes = np.diff(speeds) / np.diff(densities)
        waves = np.array(
            [speeds[:-1] + densities[:-1] * slopes, speeds[1:] + densities[1:] * slopes]
        )
        fluxes = densities * speeds
        _check_flux(densities, fluxes, np.abs(waves).max(axis=0) / speeds.max())
        self.table = self._loops.record(
            "Table",
            speeds=np.append(speeds[::-1], speeds[0]),  # one more, to end the last interval
            max_density=self.max_density,
            intervals_per_density=_INTERVALS / self.max_density,
            critical_density=float(densities[fluxes.argmax()]),
            capacity=float(fluxes.max()),
        )
        self.tip, self._slowest = float(0.5 / speeds.max()), float(speeds[0] / _SLOWEST)
        self.tip_constant.assign(self.tip)
        self.forward_wave, self.backward_wave = float(waves.max()), float(-waves.min())


def _formula(speed: Callable[[Expr], Any], rho: Function) -> Expr:
    if isinstance(speed, type):
        raise TypeError(f"the speed law is a class; make one with {speed.__name__}()")
    try:
        value = speed(rho)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"the speed law failed on a UFL density ({error}); it must take rho alone and use "
            "UFL's functions, such as exp, min_value and conditional, not NumPy's, math's or `if`"
        ) from error
    formula = as_scalar(value, "speed")
    others = (item for item in traverse_unique_terminals(formula) if item is not rho)
    if any(isinstance(item, Function | GeometricQuantity) for item in others):
        raise ValueError(
            "the speed depends on the position or on a Function; write it with its parameter rho, "
            "numbers and Constants alone"
        )
    return formula


def _check_speeds(densities: np.ndarray, speeds: np.ndarray, nearly_free: float) -> None:
    if not np.isfinite(speeds).all():
        first = np.argmin(np.isfinite(speeds))
        raise ValueError(
            f"the speed is {speeds[first]} at the density {densities[first]:.6g}; it must be "
            f"finite from 0 to max_density = {densities[-1]:g}"
        )
    if speeds[0] > 0 and not abs(speeds[0] - nearly_free) <= 1e-2 * speeds[0]:
        raise ValueError(
            "the speed grows without bound as the density falls to 0; "
            "bound it with min_value(free_speed, ...)"
        )
    if not (speeds[:-1] > 0).all():
        first = np.argmin(speeds > 0)
        raise ValueError(
            f"the speed is {speeds[first]:.3g} at the density {densities[first]:.6g}; it must be "
            f"positive below max_density = {densities[-1]:g}, so set max_density to where it "
            "vanishes"
        )
    if abs(speeds[-1]) > _ROUND_OFF * speeds.max():
        raise ValueError(
            f"the speed must vanish at max_density = {densities[-1]:g}, but is {speeds[-1]:.3g} "
            "there; set max_density to where it vanishes, or give it a factor 1 - rho / max_density"
        )


def _check_flux(densities: np.ndarray, fluxes: np.ndarray, relative_waves: np.ndarray) -> None:
    if relative_waves.max() > _FASTEST_WAVE:
        raise ValueError(
            f"the speed jumps near the density {densities[relative_waves.argmax()]:.3g}, which "
            "leaves no stable step; replace the jump by a slope"
        )
    # Only in a valley is the flux below both what came before and what comes after.
    rim = np.minimum(np.maximum.accumulate(fluxes), np.maximum.accumulate(fluxes[::-1])[::-1])
    if (rim - fluxes).max() > _ROUND_OFF * fluxes.max():
        raise ValueError(
            f"the flux rho * speed must have one peak, but has a valley at the density "
            f"{densities[(rim - fluxes).argmax()]:.4g}; use a law whose flux rises and then falls"
        )
