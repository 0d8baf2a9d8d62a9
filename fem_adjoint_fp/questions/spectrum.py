"""The slowest modes: A'(u)* ρ = rate·ρ, by shift and invert in SLEPc."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import ConvergenceError, Function
from scipy.optimize import linear_sum_assignment

from ..boundary import Conditions
from ..discrete.linear import SolverOptions
from ..discrete.matrices import LinearMap, Shell
from ..discrete.parallel import largest, total
from ..discrete.resolution import warn_of_accuracy
from ..generator import Generator
from ..gradients.arguments import undifferentiated
from ..models.arguments import require_count
from .agents import Agents
from .coarseness import warn_if_coarse

_BAND = 1e6  # A shift shows the rates up to this many times itself. Faster ones drown in rounding.
_LEAST_TURNING = 30  # modes to look at for a drift that turns, as the slowest may oscillate fast
_SAME = 1e-6  # Rates that differ by a smaller share are copies.
_AGREED = 1e-3  # the share by which two searches may differ on a rate, well below a mesh's error
_RESTARTS = 200  # SLEPc's own limit grows with the mesh, and only delays a failure.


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

    A repeated rate appears as often as it has modes.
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
    sought = count
    rates, left, right = modes.nearest(sought)
    # Nearest to 0 is not slowest where modes oscillate. Look further until nothing slower appears.
    while modes.may_turn and sought < modes.most:
        sought, before = min(max(2 * sought, _LEAST_TURNING), modes.most), rates[:count].real
        rates, left, right = modes.nearest(sought)
        if len(before) == count and np.allclose(before, rates[:count].real, rtol=_AGREED, atol=0):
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
        elimination = agents.elimination
        elimination.set(rates, *self._exits)
        self._closed = elimination.closed
        self._fastest = largest(comm, rates.leaving / mass)
        if not self._fastest > 0:
            raise ValueError("nobody moves, so every rate is 0; give a drift or a viscosity")
        # No rate but 0 is much below the inverse of the longest time to an exit or a floor.
        self._slowest = 1 / largest(comm, np.abs(elimination.backward(mass)))
        stay = (
            elimination.forward(0 * mass, closed=1)
            if elimination.closed
            else elimination.forward(mass)
        )
        warn_if_coarse(agents, rates)
        gross = total(comm, np.abs(rates.outgoing) * agents.graph.at_start(np.abs(stay)))
        net = total(comm, np.abs(rates.fluxes(stay)))
        self.may_turn = bool(self._exits[2]) or net > _SAME * gross

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates nearest to 0, by rising real part, and their observables and densities."""
        killing, fixed, loops = self._exits
        shift, lowest = self._slowest, 0.0
        found: list[tuple[complex, np.ndarray, np.ndarray, float]] = []
        while len(found) < count and lowest < 2 * self._fastest:
            self._agents.elimination.set(
                self._rates, killing + shift * self._agents.mass, fixed, loops
            )
            (rates, right), (others, left) = (self._solve(count, shift, b) for b in (False, True))
            distances = np.abs(rates[:, None] - others) / (np.abs(rates[:, None]) + shift)
            for j, k in zip(*linear_sum_assignment(distances), strict=True):
                if lowest <= abs(rates[j]) < _BAND * shift:
                    found.append((rates[j], left[k], right[j], distances[j, k]))
            shift = lowest = _BAND * shift
        found.sort(key=lambda mode: mode[0].real)  # which keeps each conjugate pair together
        self._doubts = [mode[3] for mode in found]
        rates, left, right = (np.array([mode[k] for mode in found]) for k in range(3))
        rates[: self._closed] = 0
        return rates, left, right

    def normalized(
        self, rates: np.ndarray, left: np.ndarray, right: np.ndarray, count: int
    ) -> Spectrum:
        agents, comm, mass = self._agents, self._agents.comm, self._agents.mass
        if max(self._doubts[:count]) > _AGREED:
            warn_of_accuracy(
                "rounding decides these rates, as it does where the drift sweeps everyone out "
                "against very little noise; run FokkerPlanck to see how the density decays"
            )
        # Both sides span the same modes only with all copies and conjugates of the last rate.
        is_kept = rates.real <= rates[count - 1].real + _SAME * abs(rates[count - 1])
        left, right = left[is_kept], right[is_kept]
        right /= comm.allreduce(np.abs(right) @ mass)[:, None]
        left = np.linalg.pinv(comm.allreduce((left * mass) @ right.T)) @ left
        return Spectrum(
            rates[:count],
            [agents.field(mode, f"density mode {k}") for k, mode in enumerate(right[:count])],
            [agents.field(mode, f"observable {k}") for k, mode in enumerate(left[:count])],
        )

    def _solve(self, count: int, shift: float, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        """The nearest rates, and real modes: for a conjugate pair, the two parts of the first's."""
        comm, mass = self._agents.comm, self._agents.mass
        solve = self._agents.elimination.backward if backward else self._agents.elimination.forward

        def inverse(values: np.ndarray) -> np.ndarray:
            return shift * solve(mass * values)

        basis, least = self._dominant(inverse, count)
        images = np.array([inverse(row) for row in basis])
        values, weights = np.linalg.eig(comm.allreduce(basis @ images.T))
        is_kept = np.abs(values) >= least
        values, modes = values[is_kept].conj() + 0j, []
        for value, mode in zip(values, weights.T[is_kept].conj() @ basis, strict=True):
            mode /= max(comm.allgather(max(mode, key=abs, default=0)), key=abs)
            modes.append(-mode.imag if value.imag > 0 else mode.real)
        # Rounding may turn two copies of a real rate into a conjugate pair.
        values.imag[np.abs(values.imag) < _SAME * np.abs(values)] = 0
        return shift / values - shift, np.array(modes)

    def _dominant(self, action: LinearMap, count: int) -> tuple[np.ndarray, float]:
        """An orthonormal basis that holds the `count` largest eigenvalues, and the least's size.

        A Krylov space holds one mode of each eigenvalue. So the search starts anew, with those
        that are known deflated, until it finds only smaller ones.
        """
        comm, slepc = self._agents.comm, self._slepc
        matrix = Shell(action, self._agents.mass.shape).matrix(comm)
        start, random = matrix.createVecRight(), np.random.default_rng(comm.rank)
        basis: list[Any] = []
        sizes, least, newest = np.empty(0), 0.0, np.inf
        while newest >= least and len(basis) < matrix.size[0]:
            solver = slepc.EPS().create(comm)
            solver.setOperators(matrix)
            solver.setProblemType(slepc.EPS.ProblemType.NHEP)
            # The last of many lie in a cluster, from which a short basis cannot pick one.
            solver.setDimensions(max(count - len(basis), count // 4, 1))
            solver.setTolerances(1e-10, _RESTARTS)
            start.array[:] = random.standard_normal(start.local_size)
            solver.setInitialSpace(start)
            solver.setDeflationSpace(basis)
            solver.solve()
            found = [abs(solver.getEigenvalue(k)) for k in range(solver.getConverged())]
            if not found or not np.isfinite(found).all():
                raise ConvergenceError(
                    "SLEPc found no mode; raise the viscosity, or refine the mesh"
                )
            basis += solver.getInvariantSubspace()
            solver.destroy()
            sizes, newest = np.sort([*sizes, *found]), max(found)
            least = max((1 - _SAME) * sizes[-count:][0], 1 / (2 * _BAND))  # or the band's end
        rows = np.array([vector.array_r for vector in basis])
        for item in (matrix, start, *basis):
            item.destroy()
        return rows, least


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
