"""The unlimited SDIRK step of a small linear density, with its error term, in one compiled call.

On a few hundred vertices, the calls that the general step makes cost far more than its arithmetic.
"""

import numba
import numpy as np

from ..discrete import banded
from ..discrete.compiled import kernel
from ..discrete.graph import compensated_sum
from ..discrete.linear import default_parameters
from ..equations.density import DensityEquation
from ..equations.exchanges import add_entering, impose
from .density_system import MASS_ROUNDING, SAME_STEP

# On square grids, the sparse factors of the general step win from a band of about 55.
_WIDEST_BAND = 40


class CompiledStep:
    """Of the method with this `diagonal`, for a lumped mass and no re-entry."""

    def __init__(self, equation: DensityEquation, diagonal: float) -> None:
        self._equation, self._diagonal = equation, diagonal
        self._band = np.empty((len(equation.mass), 2 * banded.bandwidth(equation.graph) + 1))
        self._factorized = -1, 0.0

    @staticmethod
    def suits(equation: DensityEquation) -> bool:
        is_direct = default_parameters(equation.operator.edges)["ksp_type"] == "preonly"
        return (
            equation.comm.size == 1
            and is_direct
            and banded.bandwidth(equation.graph) <= _WIDEST_BAND
        )

    def __call__(
        self, start: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The density, the mass that entered, and the error term; None if it leaves its range."""
        equation = self._equation
        graph, rates, exchanges = equation.graph, equation.operator.rates, equation.exchanges()
        version, known = self._factorized
        is_new = version != equation.version or not abs(dt - known) < SAME_STEP * dt
        density, error = start.copy(), np.empty_like(start)
        entered = np.zeros(len(equation.budget.labels))
        self._factorized = -1, 0.0
        is_within = _step(
            (graph.offsets, graph.columns, rates.incoming, rates.outgoing),
            (equation.mass, equation.loss, exchanges.gain, equation.dirichlet),
            (exchanges.leaks, exchanges.flows, exchanges.holds, exchanges.values),
            equation.correction.growth,
            equation.max_density or np.inf,
            self._band,
            is_new,
            self._diagonal,
            dt,
            density,
            entered,
            error,
        )
        self._factorized = equation.version, dt if is_new else known
        return (density, entered, error) if is_within else None


@numba.njit(cache=True, error_model="numpy")
def _step(
    jumps: tuple,
    vertices: tuple,
    exchanges: tuple,
    growth: np.ndarray,
    max_density: float,
    band: np.ndarray,
    is_new: bool,
    diagonal: float,
    dt: float,
    density: np.ndarray,
    entered: np.ndarray,
    error: np.ndarray,
) -> bool:
    (mass, _, _, held), (leaks, flows, holds, values) = vertices, exchanges
    size, stage = len(density), diagonal * dt
    if is_new:
        _factorize(jumps, vertices, stage, band)
    impose(holds, values, mass, density, entered)
    lower, upper = _range(vertices, growth, density, dt)
    first, second, work = np.empty(size), np.empty(size), np.empty(size)
    _solve(jumps, vertices, band, stage, density, first)
    for i in range(size):
        work[i] = density[i] + (1 / diagonal - 1) * (first[i] - density[i])
    _solve(jumps, vertices, band, stage, work, second)
    for i in range(size):
        if not (held[i] or max(lower, 0) <= second[i] <= min(upper, max_density)):
            return False
        work[i] = (1 - diagonal) * first[i] + diagonal * second[i]
        error[i] = (second[i] - density[i] - (first[i] - density[i]) / diagonal) / (1 - diagonal)
        density[i] = second[i]
    add_entering(*jumps, leaks, flows, holds, work, dt, entered)
    impose(holds, values, mass, density, entered)
    _damp(vertices, band, error, work)
    for i in range(size):
        work[i] = error[i] - work[i]
    _damp(vertices, band, work, error)
    return True


@numba.njit(cache=True, error_model="numpy")
def _factorize(jumps: tuple, vertices: tuple, dt: float, band: np.ndarray) -> None:
    """M + dt (L* + loss), with rows of the identity where the density is held."""
    (offsets, columns, incoming, outgoing), (mass, loss, _, held) = jumps, vertices
    width = band.shape[1] // 2
    band.fill(0)
    for i in range(len(mass)):
        if held[i]:
            band[i, width] = 1
            continue
        band[i, width] = mass[i] + dt * loss[i]
        for k in range(offsets[i], offsets[i + 1]):
            band[i, width] += dt * outgoing[k]
            band[i, width + np.int64(columns[k]) - i] -= dt * incoming[k]
    banded.factorize(band)


@numba.njit(cache=True, error_model="numpy")
def _solve(
    jumps: tuple,
    vertices: tuple,
    band: np.ndarray,
    dt: float,
    start: np.ndarray,
    density: np.ndarray,
) -> None:
    """As `DensitySystem.solve`, with the refinement that keeps the mass."""
    (offsets, columns, incoming, outgoing), (mass, loss, gain, held) = jumps, vertices
    rounding, previous = 0.0, np.inf
    for i in range(len(mass)):
        right = mass[i] * start[i] + dt * gain[i]
        density[i] = start[i] if held[i] else right
        rounding += MASS_ROUNDING * abs(right)
    banded.substitute(band, density)
    fluxes, defect = np.empty(len(columns)), np.empty(len(mass))
    while True:
        for i in range(len(mass)):
            for k in range(offsets[i], offsets[i + 1]):
                fluxes[k] = incoming[k] * density[columns[k]] - outgoing[k] * density[i]
            inflow = compensated_sum(fluxes, offsets[i], offsets[i + 1]) - loss[i] * density[i]
            gained = mass[i] * (start[i] - density[i]) + dt * gain[i]
            defect[i] = 0 if held[i] else gained + dt * inflow
        lost = abs(compensated_sum(defect, 0, len(defect)))
        if not rounding < lost < previous / 2:
            return
        banded.substitute(band, defect)
        for i in range(len(mass)):
            density[i] += defect[i]
        previous = lost


@numba.njit(cache=True, error_model="numpy")
def _damp(vertices: tuple, band: np.ndarray, change: np.ndarray, left: np.ndarray) -> None:
    mass, _, _, held = vertices
    for i in range(len(mass)):
        left[i] = 0 if held[i] else mass[i] * change[i]
    banded.substitute(band, left)


@kernel
def _range(vertices: tuple, growth: np.ndarray, start: np.ndarray, dt: float) -> tuple:
    """That of `keeps_range`."""
    mass, _, gain, held = vertices
    lowest = highest = start[0]
    drain = supply = decay = rise = 0.0
    for i in range(len(mass)):
        lowest, highest = min(lowest, start[i]), max(highest, start[i])
        drain, supply = min(drain, gain[i] / mass[i]), max(supply, gain[i] / mass[i])
        if not held[i]:
            decay, rise = min(decay, growth[i]), max(rise, growth[i])
    lower = (lowest + dt * drain) * np.exp(dt * decay)
    return min(lower, lowest), (highest + dt * supply) * np.exp(min(dt * rise, 100))
