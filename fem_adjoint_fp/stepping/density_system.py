"""The linear system of an implicit step of a density, solved so that it keeps the mass."""

import numpy as np

from ..discrete.elimination import Elimination, Loop
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, total
from ..discrete.rates import Rates
from ..equations.density import DensityEquation

# In explicit steps. Past the first, the rounding of the fluxes along the edges would show.
LONG_STEP, _ENDLESS_STEP = 1e7, 1e16
# Steps that differ by this share have one factorization; refinement absorbs the difference.
SAME_STEP = 1e-9
MASS_ROUNDING = 4e-16


class DensitySystem:
    """Solves M (ρ - start) + dt (L* + loss) ρ = added, with a matrix kept while it can be."""

    def __init__(self, equation: DensityEquation, options: SolverOptions) -> None:
        self._equation = equation
        self.elimination = Elimination(equation.operator.edges, options)
        self._factorized: tuple[Rates | None, int, float] = None, -1, 0.0
        ksp = self.elimination.solver.ksp
        # A residual may grow a thousandfold into an error. A looser solve is refined.
        self.tolerance = (
            1e-13 if ksp.getType() == "preonly" else np.clip(1e3 * ksp.rtol, 1e-13, 1e-9)
        )

    def prepare(self, rates: Rates, coupling: np.ndarray | None, dt: float) -> None:
        """`coupling` is the off-diagonal part of M, which is lumped without it."""
        equation = self._equation
        self._rates, self._coupling, self._dt = rates, coupling, dt
        known, version, known_dt = self._factorized
        if known is rates and version == equation.version and abs(dt - known_dt) < SAME_STEP * dt:
            return
        self._factorized = None, -1, 0.0
        killing, fixed, self._loops = equation.exits(rates)
        shift = 0 if coupling is None else coupling
        jumps = Rates(equation.graph, dt * rates.incoming - shift, dt * rates.outgoing - shift)
        loops = [Loop(dt * loop.rates, loop.shares) for loop in self._loops]
        self._killing = equation.mass + dt * killing
        self.elimination.set(jumps, self._killing, fixed, loops)
        self._factorized = rates, equation.version, dt

    def solve(self, start: np.ndarray, added: np.ndarray, given: np.ndarray) -> np.ndarray:
        equation, comm = self._equation, self._equation.comm
        right, held = self.times_mass(start) + added, np.where(equation.dirichlet, given, 0)
        if equation.conditions and anywhere(comm, held != 0):
            right += np.where(equation.dirichlet, 0, self._dt * self._rates.net_inflow(held))
        density = held + self.elimination.forward(right)
        if self._dt > (LONG_STEP if self._loops else _ENDLESS_STEP) * equation.safe_step:
            # The rounding of the fluxes would swamp a defect. Refine with its sum alone.
            right = np.where(equation.dirichlet, 0, right)
            lost, gross = (
                total(comm, right - self._killing * (density - held)),
                total(comm, abs(right)),
            )
            return density + self.elimination.forward(lost / (gross or 1) * abs(right))
        # A long step rounds the mass off the diagonal. A defect made of fluxes brings it back.
        rounding, previous = MASS_ROUNDING * total(comm, np.abs(right)), np.inf
        while True:
            inflow = self._rates.net_inflow(density) - equation.loss * density
            for loop in self._loops:
                inflow += loop.shares * total(comm, loop.rates @ density)
            defect = self.times_mass(start - density) + added + self._dt * inflow
            defect[equation.dirichlet] = 0
            lost = abs(total(comm, defect))
            if not rounding < lost < previous / 2:
                return density
            density += self.elimination.forward(defect)
            previous = lost

    def damped(self, change: np.ndarray) -> np.ndarray:
        """What a solve leaves of a `change` of its start."""
        return self.elimination.forward(self.times_mass(change))

    def times_mass(self, values: np.ndarray) -> np.ndarray:
        lumped = self._equation.mass * values
        if self._coupling is None:
            return lumped
        return lumped - self._equation.graph.weighted_drop(self._coupling, values)
