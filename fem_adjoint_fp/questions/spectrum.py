"""The slowest modes: A'(u)* ρ = rate·ρ, by shift and invert in SLEPc."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import ConvergenceError, Function
from scipy.optimize import linear_sum_assignment

from ..boundary import Conditions
from ..discrete.linear import SolverOptions
from ..discrete.matrices import Shell
from ..discrete.parallel import anywhere, largest, total
from ..discrete.resolution import warn_of_accuracy
from ..generator import Generator
from ..gradients.arguments import undifferentiated
from ..models.arguments import require_count
from .agents import Agents
from .barriers import warn_of_barriers

_BAND = 1e6  # A shift shows the rates up to this many times itself. Faster ones drown in rounding.
_SPARE = 4
_LEAST_TURNING = 30  # modes to look at for a drift that turns, as the slowest may oscillate fast
_SAME = 1e-6


@dataclass(frozen=True)
class Spectrum:
    """A density is Σ exp(-rates[k] t) densities[k] ∫observables[k] ρ₀, if the rates are real.

    Attributes:
        rates: Complex numbers, by rising real part. Of a conjugate pair the one with the positive
            imaginary part comes first; their Functions are the real and imaginary part of its mode.
        densities: The modes of ρ, with ∫|ρ| = 1.
        observables: The modes of the backward equation. ∫observables[j] densities[k] is δ_jk.
    """

    rates: np.ndarray
    densities: list[Function]
    observables: list[Function]


@undifferentiated
def spectrum(
    generator: Generator,
    count: int,
    u: Function | None = None,
    bcs: Conditions = (),
    *,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Spectrum:
    """The slowest rates of relaxation or escape, with their modes.

    Where the drift turns, the search widens to at least 30 modes, and until nothing slower appears.
    A slow mode that oscillates faster than all of those is missed.

    Args:
        generator: The law of motion A. It may not depend on the density.
        count: The number of modes. Between walls the first is the stationary density, of rate 0.
        u: The value function. It may be left out where H is linear in p.
        bcs: As for `FokkerPlanck`. What they feed in changes no rate.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the linear solver's PETSc options.

    Returns:
        `rates`, which are complex, and the lists of Functions `densities` and `observables`.

    Raises:
        ImportError: SLEPc is not installed.

    Examples:
        >>> rates = fp.spectrum(fp.Generator(V, lambda x, p: 0 * p[0], viscosity=1), 2).rates
        >>> print((rates.real / pi**2).round(2))
        [0. 1.]
    """
    count = require_count(count, "count")
    options = SolverOptions(solver_parameters, options_prefix)
    agents = Agents("spectrum", generator, u, bcs, order, options)
    modes = _Modes(agents)
    if count > modes.most:
        raise ValueError(f"this mesh shows at most {modes.most} modes, not {count}; refine it")
    sought = min(count + _SPARE, modes.most)
    rates, left, right = modes.nearest(sought)
    # Nearest to 0 is not slowest where modes oscillate. Look further until nothing slower appears.
    while modes.may_turn and sought < modes.most:
        sought, before = min(max(2 * sought, _LEAST_TURNING), modes.most), rates[:count]
        rates, left, right = modes.nearest(sought)
        if len(before) == count and np.allclose(before, rates[:count], rtol=1e-4, atol=0):
            break
    if len(rates) < count:
        raise ConvergenceError(
            f"only {len(rates)} modes were found; ask for fewer, or raise the viscosity"
        )
    return modes.normalized(rates, left, right, count)


class _Modes:
    def __init__(self, agents: Agents) -> None:
        self._slepc = _slepc()
        self._agents, comm, mass = agents, agents.comm, agents.mass
        self._rates = rates = agents.rates()
        self._exits = agents.equation.exits(rates)
        self.most = int(total(comm, ~agents.equation.dirichlet)) - 2
        chain = agents.chain
        chain.set(rates, *self._exits)
        self._closed = chain.closed
        self._fastest = largest(comm, rates.leaving / mass)
        if not self._fastest > 0:
            raise ValueError("nobody moves, so every rate is 0; give a drift or a viscosity")
        # No rate but 0 is much below the inverse of the longest time to an exit or a floor.
        self._slowest = 1 / largest(comm, np.abs(chain.backward(mass)))
        stay = chain.forward(0 * mass, closed=1) if chain.closed else chain.forward(mass)
        depth = np.log(max(agents.operator.noise_pace() / self._slowest, 1))
        warn_of_barriers(agents, stay, depth)
        gross = total(comm, np.abs(rates.outgoing) * agents.graph.at_start(np.abs(stay)))
        net = total(comm, np.abs(rates.fluxes(stay)))
        self.may_turn = bool(self._exits[2]) or net > _SAME * gross

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates nearest to 0, by rising real part, and their observables and densities."""
        killing, fixed, loops = self._exits
        shift, lowest = self._slowest, 0.0
        found: list[tuple[complex, np.ndarray, np.ndarray, float]] = []
        while len(found) < count and lowest < 2 * self._fastest:
            self._agents.chain.set(self._rates, killing + shift * self._agents.mass, fixed, loops)
            (rates, right), (others, left) = (self._solve(count, shift, b) for b in (False, True))
            distances = np.abs(rates[:, None] - others) / (np.abs(rates[:, None]) + shift)
            for j, k in zip(*linear_sum_assignment(distances), strict=True):
                if lowest <= abs(rates[j]) < _BAND * shift:
                    found.append((rates[j], left[k], right[j], distances[j, k]))
            if (np.abs(rates) < _BAND * shift).all():
                break
            shift = lowest = _BAND * shift
        found.sort(key=lambda mode: (mode[0].real, -mode[0].imag))
        self._doubts = [mode[3] for mode in found]
        rates, left, right = (np.array([mode[k] for mode in found]) for k in range(3))
        rates[: self._closed] = 0
        return rates, left, right

    def normalized(
        self, rates: np.ndarray, left: np.ndarray, right: np.ndarray, count: int
    ) -> Spectrum:
        agents, comm, mass = self._agents, self._agents.comm, self._agents.mass
        if max(self._doubts[:count]) > 1e-3:
            warn_of_accuracy(
                "rounding decides these rates, as it does where the drift sweeps everyone out "
                "against very little noise; run FokkerPlanck to see how the density decays"
            )
        # Keep whole each group of rates that are equal or conjugate.
        gaps = np.abs(np.diff(rates.real)) > _SAME * np.abs(rates.real[1:])
        groups = np.split(np.arange(len(rates)), 1 + np.flatnonzero(gaps))
        densities, observables = [], []
        for group in (group for group in groups if group[0] < count):
            forward, backward = (self._real(rates[group], modes[group]) for modes in (right, left))
            forward /= comm.allreduce(np.abs(forward) @ mass)[:, None]
            densities += list(forward)
            observables += list(
                np.linalg.pinv(comm.allreduce((backward * mass) @ forward.T)) @ backward
            )
        return Spectrum(
            rates[:count],
            [agents.field(mode, f"density mode {k}") for k, mode in enumerate(densities[:count])],
            [agents.field(mode, f"observable {k}") for k, mode in enumerate(observables[:count])],
        )

    def _real(self, rates: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Each is turned so that its largest value is positive."""
        parts = []
        for rate, mode in zip(rates, modes, strict=True):
            peaks = self._agents.comm.allgather(max(mode, key=abs, default=0))
            mode = mode / max(peaks, key=abs)
            parts.append(-mode.imag if rate.imag < 0 else mode.real)
        return np.array(parts)

    def _solve(self, count: int, shift: float, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        agents, slepc, mass = self._agents, self._slepc, self._agents.mass
        solve = agents.chain.backward if backward else agents.chain.forward
        matrix = Shell(lambda values: shift * solve(mass * values), mass.shape).matrix(agents.comm)
        solver = slepc.EPS().create(agents.comm)
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        solver.setDimensions(count, min(2 * count + 15, matrix.size[0]))
        solver.setTolerances(1e-10, 200)
        solver.solve()
        real, imaginary = matrix.createVecs()
        values, modes = [], []
        for k in range(solver.getConverged()):
            values.append(complex(solver.getEigenpair(k, real, imaginary)))
            modes.append(real.array_r + 1j * imaginary.array_r)
        for item in (solver, matrix, real, imaginary):
            item.destroy()
        if not values or anywhere(agents.comm, ~np.isfinite(values)):
            raise ConvergenceError("SLEPc found no mode; raise the viscosity, or refine the mesh")
        kept = np.flatnonzero(values)
        return shift / np.array(values)[kept] - shift, np.array(modes)[kept]


def _slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            "fp.spectrum needs SLEPc for Firedrake's PETSc. With conda, install conda-forge's "
            "slepc4py; else run `pip install --no-build-isolation slepc slepc4py`, both of "
            "PETSc's version"
        ) from error
    return SLEPc
