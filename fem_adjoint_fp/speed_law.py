"""A crowd's speed as a function of its density, and the demand and supply that follow from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import ufl
from firedrake import COMM_SELF, Function, FunctionSpace, UnitIntervalMesh
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .discrete.watch import Watch, data_in
from .expressions import as_scalar

# The law is linear between samples, which changes a smooth one by about 1e-8 of the free speed.
_INTERVALS = 2**14
# Fractions of max_density. The first stands for 0, where a law such as Weidmann's divides by zero.
_EMPTY, _NEARLY_EMPTY = 1e-30, 1e-15
_ROUND_OFF = 1e-9
# No wave may be this much faster than the walkers, since it shortens the step as much.
_FASTEST_WAVE = 1e3
# A standing crowd is this much slower to cross than an empty room, so it cuts nobody off.
_SLOWEST = 1e6


class Traffic(NamedTuple):
    """What the law gives at each vertex.

    Attributes:
        speed: The walking speed.
        slowness: 1 / speed, kept finite.
        demand: The flux that can leave: ρ·speed below the critical density, else the capacity.
        supply: The flux that can enter: the capacity below the critical density, else ρ·speed.
        per_person: 1 / ρ, kept finite.
    """

    speed: np.ndarray
    slowness: np.ndarray
    demand: np.ndarray
    supply: np.ndarray
    per_person: np.ndarray


class SpeedLaw:
    """`speed(rho)`, checked and tabulated. `refresh` follows the `constants` in it.

    Attributes:
        capacity: The peak of the flux ρ·speed.
        forward_wave: The steepest rise of the flux, which is the fastest wave along the walkers.
        backward_wave: Its steepest fall, which is the fastest wave against them.
    """

    def __init__(self, speed: Callable[[Expr], Any], max_density: float) -> None:
        if not callable(speed) or isinstance(speed, Expr):
            raise TypeError("speed must be a function of the density, such as lambda rho: 1 - rho")
        self.max_density = max_density
        self._densities = np.linspace(0, max_density, _INTERVALS + 1)
        samples = np.append(self._densities, _NEARLY_EMPTY * max_density)
        samples[0] = _EMPTY * max_density
        line = UnitIntervalMesh(len(samples), comm=COMM_SELF, reorder=False)
        rho = Function(FunctionSpace(line, "DG", 0), val=samples)
        self._formula = _formula(speed, rho)
        self._speeds = Function(rho.function_space())
        self.constants = tuple(item for item in data_in(self._formula) if item is not rho)
        self._watch = Watch(COMM_SELF, *self.constants)
        self.refresh()

    def refresh(self) -> None:
        if not self._watch.changed():
            return
        try:
            self._tabulate(self._speeds.interpolate(self._formula).dat.data_ro)
        except BaseException:
            self._watch.forget()
            raise

    def traffic(self, density: np.ndarray) -> Traffic:
        traffic = Traffic(*np.empty((len(Traffic._fields), len(density))))
        _look_up(self._table, self.max_density, self._critical, self.capacity, density, traffic)
        return traffic

    def _tabulate(self, sampled: np.ndarray) -> None:
        densities, table = self._densities, sampled[:-1].copy()
        _check_speeds(densities, table, nearly_free=sampled[-1])
        table[-1] = 0
        # The slope of ρ·speed, at both ends of each interval.
        slopes = np.diff(table) / np.diff(densities)
        waves = np.array([table[:-1] + densities[:-1] * slopes, table[1:] + densities[1:] * slopes])
        fluxes = densities * table
        _check_flux(densities, fluxes, np.abs(waves).max(axis=0) / table.max())
        self._table = table
        self._critical, self.capacity = float(densities[fluxes.argmax()]), float(fluxes.max())
        self.forward_wave, self.backward_wave = float(waves.max()), float(-waves.min())


def _formula(speed: Callable[[Expr], Any], rho: Function) -> Expr:
    try:
        value = speed(rho)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"the speed law failed on a UFL density ({error}); it must take rho alone and use UFL's "
            "functions, such as exp, min_value and conditional, not NumPy's, math's or `if`"
        ) from error
    formula = as_scalar(value, "speed")
    if set(extract_domains(formula)) - set(extract_domains(ufl.as_ufl(rho))):
        raise ValueError(
            "the speed depends on the position or on a Function; write it with its parameter rho, "
            "numbers and Constants alone"
        )
    return formula


def _check_speeds(densities: np.ndarray, speeds: np.ndarray, nearly_free: float) -> None:
    if not np.isfinite(speeds).all():
        first = np.argmin(np.isfinite(speeds))
        raise ValueError(
            f"the speed is {speeds[first]} at the density {densities[first]:.6g}; it must be finite "
            f"from 0 to max_density = {densities[-1]:g}"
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
            f"positive below max_density = {densities[-1]:g}, so set max_density to where it vanishes"
        )
    if abs(speeds[-1]) > _ROUND_OFF * speeds.max():
        raise ValueError(
            f"the speed must vanish at max_density = {densities[-1]:g}, but is {speeds[-1]:.3g} "
            "there; set max_density to where it vanishes, or give it a factor 1 - rho / max_density"
        )


def _check_flux(densities: np.ndarray, fluxes: np.ndarray, relative_waves: np.ndarray) -> None:
    if relative_waves.max() > _FASTEST_WAVE:
        raise ValueError(
            f"the speed jumps near the density {densities[relative_waves.argmax()]:.4g}, which "
            "leaves no stable step; replace the jump by a slope"
        )
    # Only in a valley is the flux below both what came before and what comes after.
    rim = np.minimum(np.maximum.accumulate(fluxes), np.maximum.accumulate(fluxes[::-1])[::-1])
    if (rim - fluxes).max() > _ROUND_OFF * fluxes.max():
        raise ValueError(
            f"the flux rho * speed must have one peak, but has a valley at the density "
            f"{densities[(rim - fluxes).argmax()]:.4g}; use a law whose flux rises and then falls"
        )


@numba.njit(cache=True, error_model="numpy")
def _look_up(
    table: np.ndarray,
    max_density: float,
    critical: float,
    capacity: float,
    density: np.ndarray,
    out: Traffic,
) -> None:
    speeds, slowness, demand, supply, per_person = out
    scale, least_speed = _INTERVALS / max_density, table[0] / _SLOWEST
    for i in range(len(density)):
        rho = min(density[i], max_density) if density[i] > 0 else 0.0
        # Counted from the jam, so that the speed is exactly 0 there and accurate beside it.
        gap = (max_density - rho) * scale
        whole = min(int(gap), _INTERVALS - 1)
        denser = np.uint32(_INTERVALS - whole)
        speed = table[denser] + (gap - whole) * (table[denser - np.uint32(1)] - table[denser])
        rho = max(rho, _EMPTY**5 * max_density)
        flux = min(rho * speed, capacity)
        speeds[i], slowness[i], per_person[i] = speed, 1 / max(speed, least_speed), 1 / rho
        demand[i] = flux if rho < critical else capacity
        supply[i] = capacity if rho < critical else flux
