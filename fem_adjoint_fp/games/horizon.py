"""The game -u_t + A(u) = g(ρ), ρ_t + A'(u)* ρ = 0, with ρ given first and u given last.

It is that of Lasry and Lions (2007), discretized as by Achdou and Capuzzo-Dolcetta (2010).
"""

from collections import defaultdict

import numpy as np

from ..coefficients import Data
from ..discrete.facets import Facets
from ..discrete.krylov import gmres
from ..discrete.linear import EdgeSolver, SolverOptions
from ..discrete.parallel import largest, smallest
from ..discrete.rates import Rates
from ..equations.costs import Cost
from ..errors import StepError
from .game import FAINT, Game
from .memory import require_memory
from .sweeps import Sweeps
from .system import GameSystem
from .timeline import Timeline

_NOISE = 1e-12  # of a linear solve, relative to the greatest density


class Horizon(Game):
    """`entered` holds, by label, the mass that came in during each step of the last `conserving`.

    The label of the source is None.
    """

    def __init__(
        self,
        system: GameSystem,
        t_end: float,
        steps: int,
        start: np.ndarray,
        terminal_cost: Data,
    ) -> None:
        super().__init__(system)
        self._start, self._dirichlet, self.duration = start, system.dirichlet, t_end
        self._terminal = Cost(terminal_cost, "terminal cost", system.edges, system.t, system.rho)
        self.timeline = self._full = timeline = Timeline(
            t_end, steps, system.order, self._stiffness()
        )
        require_memory(system.V, timeline.steps)
        self._sketch = timeline.thinned()
        self._given = self._exit_values()
        self._sweeps = Sweeps(system, timeline)
        self._solver = EdgeSolver(system.edges, SolverOptions())
        self.entered: dict[str | None, np.ndarray] = {}

    def first_guess(self) -> np.ndarray:
        """Nobody steers, and the density moves as the monotone scheme has it."""
        first = np.stack([np.zeros_like(self._start), self._start])[:, None]
        state = self.adopted(np.repeat(first, self.timeline.steps + 1, axis=1))
        rho, whole = state[1], np.ones(len(self._start))
        for k in range(self.timeline.steps):
            self.system.visit(self.timeline.stage_times[k], state[0, k], rho[k])
            stage = self._jump(k, self.system.rates, whole, rho[k], rho[k + 1])[0]
            rho[k + 1] = np.abs(stage)  # a sink may overdraw a crowd that does not steer
        return state

    def sketch(self, is_sketch: bool) -> bool:
        self.timeline = self._sweeps.timeline = self._sketch if is_sketch else self._full
        self._given = self._exit_values()
        return self.timeline.steps < self._full.steps

    def adopted(self, state: np.ndarray) -> np.ndarray:
        source = self._full if state.shape[1] == len(self._full.times) else self._sketch
        state = self.timeline.resampled(state, source.times)
        state[:, :, self._dirichlet] = self._given
        state[1, 0] = self._start
        return state

    def rescale(self, state: np.ndarray) -> None:
        u, rho = state
        system, last = self.system, self.timeline.steps - 1
        self._visit(state, last)
        running = self.variation(system.rest_cost()) + self.variation(system.coupling.values())
        self._visit(state, last // 2)
        jumps = system.rates.leaving / system.mass
        system.show(self.duration, rho[-1])
        # Each time has its own scale, or a steep terminal cost would hide the errors before it.
        values = np.array([self.variation(field) for field in u]) + self.duration * running
        values[-1] += self.share * self.variation(self._terminal.values())
        self.weights = self._set_scales(values + FAINT * values.max(), self.size(rho), jumps)
        self.weights[0, :-1] *= np.sqrt(self.timeline.steps)
        self.weights[1] *= np.sqrt(self.timeline.steps)

    def defect(self, state: np.ndarray) -> np.ndarray:
        u, rho = state
        system, dt = self.system, self.timeline.dt
        defect = np.zeros_like(state)
        for k in range(self.timeline.steps):
            self._visit(state, k)
            defect[0, k] = u[k] - u[k + 1] + dt[k] * system.value_defect()
            defect[1, k + 1] = rho[k + 1] - rho[k] + dt[k] * system.density_defect()
        system.show(self.duration, rho[-1])
        defect[0, -1] = u[-1] - self.share * self._terminal.values()
        defect[:, :, self._dirichlet] = 0
        return defect

    def freeze(self, state: np.ndarray) -> bool:
        is_changed = False
        for k in range(self.timeline.steps):
            self._visit(state, k)
            is_changed |= self.system.freeze()
        return is_changed

    def linearize(self, state: np.ndarray) -> None:
        system, timeline, rho = self.system, self.timeline, state[1]
        self._pressure = np.empty_like(rho)
        self._nonlocal = []
        for k in range(timeline.steps):
            self._visit(state, k)
            jacobian = system.jacobian()
            self._sweeps.set(k, jacobian, timeline.stage_slopes(rho, k, system.floor))
            self._pressure[k] = timeline.dt[k] * jacobian.pressure
            if system.coupling.is_nonlocal:
                self._nonlocal.append((k, timeline.dt[k], system.response(system.coupling)))
        system.show(self.duration, rho[-1])
        self._pressure[-1] = self.share * self._terminal.slope()
        if self._terminal.is_nonlocal:
            self._nonlocal.append((-1, self.share, system.response(self._terminal)))

    def correction(self, defect: np.ndarray, tolerance: float) -> np.ndarray:
        """Both sweeps are exact, and GMRES finds the change of the costs that links them."""
        sweeps, weights, none = self._sweeps, self.weights[0], np.zeros_like(defect[0])

        def unexplained(costs: np.ndarray) -> np.ndarray:
            stages = sweeps.forward(none, sweeps.backward(costs / weights))[1]
            return costs - weights * self._cost_change(stages)

        right = weights * (defect[0] + self._cost_change(sweeps.forward(defect[1], none)[1]))
        u = sweeps.backward(gmres(self.comm, unexplained, right, atol=tolerance)[0] / weights)
        return np.stack([u, sweeps.forward(defect[1], u)[0]])

    def value_correction(self, defect: np.ndarray) -> np.ndarray:
        return self._sweeps.backward(defect)

    def conserving(self, state: np.ndarray) -> np.ndarray:
        """Steps the density with the jump rates of `state`, each step by an M-matrix."""
        system, timeline = self.system, self.timeline
        moved = state.copy()
        entered: dict[str | None, np.ndarray] = defaultdict(lambda: np.zeros(timeline.steps))
        for k in range(timeline.steps):
            self._visit(state, k)
            ratio = timeline.stage_ratio(state[1], k, system.floor)
            stage, gone = self._jump(k, system.jump_rates(), ratio, moved[1, k], state[1, k + 1])
            moved[1, k + 1] = np.where(self._dirichlet, state[1, k + 1], stage / ratio)
            for label, door in system.conditions.exits.items():
                entered[label][k] -= gone[door].sum()
            for flux in system.fluxes:
                entered[flux.label][k] += timeline.dt[k] * flux.inflow(stage).sum()
        self.entered = {label: self.comm.allreduce(mass) for label, mass in entered.items()}
        return moved

    def expected_cost(self, state: np.ndarray, change: np.ndarray) -> float:
        agents = self._start if largest(self.comm, self._start) > 0 else np.ones_like(self._start)
        return float(self.mean(agents * (state[0, 0] + change[0])) / self.mean(agents))

    def destroy(self) -> None:
        self._sweeps.destroy()

    def overshoot(self, state: np.ndarray) -> float:
        """Against the costs of staying put, which no path can beat and every path can match."""
        u, system, comm, free = state[0], self.system, self.comm, ~self._dirichlet
        lowest, highest, worst = smallest(comm, u[-1]), largest(comm, u[-1]), 0.0
        for k in reversed(range(self.timeline.steps)):
            self._visit(state, k)
            gain, exits = self.timeline.dt[k] * system.rest_cost()[free], u[k, self._dirichlet]
            lowest = min(lowest + smallest(comm, gain), smallest(comm, exits))
            highest = max(highest + largest(comm, gain), largest(comm, exits))
            worst = max(worst, lowest - smallest(comm, u[k]), largest(comm, u[k]) - highest)
        return worst / self.scales[0].max()

    def steepness(self) -> float:
        if self._full.steps < len(self._full.samples):
            return 0.0
        self.system.show(self.duration, self._start)
        return self.variation(self._terminal.values())

    def make_monotone(self) -> bool:
        if self._full.is_euler:
            return False
        self._full.is_euler = self._sketch.is_euler = True
        return True

    def _stiffness(self) -> float:
        """The greatest rate at which steering by the terminal cost compresses a crowd."""
        system, compressions = self.system, []
        system.show(self.duration, self._start)
        try:
            for u in (self._terminal.values(), np.zeros_like(self._start)):
                system.visit(self.duration, u, self._start)
                compressions.append(
                    system.graph.row_sums(system.rates.incoming - system.rates.outgoing)
                )
        except StepError:  # The first density is only a stand-in for the last.
            return 0.0
        inside = Facets.exterior(system.V).measure == 0
        return largest(self.comm, (np.abs(compressions[0] - compressions[1]) / system.mass)[inside])

    def _visit(self, state: np.ndarray, k: int) -> None:
        timeline = self.timeline
        density = timeline.stage_density(state[1], k, self.system.floor)
        self.system.visit(timeline.stage_times[k], timeline.stage_values(state[0], k), density)

    def _cost_change(self, stages: np.ndarray) -> np.ndarray:
        change = self._pressure * stages
        for k, weight, response in self._nonlocal:
            change[k] += weight * response(stages[k])
        change[:, self._dirichlet] = 0
        return change

    def _exit_values(self) -> np.ndarray:
        values = []
        for time in self.timeline.times:
            self.system.t.assign(time)
            values.append(self.system.conditions.exit_values())
        return np.stack(values, axis=1)

    def _jump(
        self, k: int, rates: Rates, ratio: np.ndarray, old: np.ndarray, given: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step k from `old`, in which `ratio` times the new density jumps at `rates`.

        Returns that product, and the mass that left at each vertex where the density is `given`.
        """
        system, dt, dirichlet = self.system, self.timeline.dt[k], self._dirichlet
        graph, mass = system.graph, system.mass
        gain, loss = system.fluxes.gain(), system.fluxes.loss()
        diagonal = mass / ratio + dt * (rates.leaving + loss)
        right = np.where(dirichlet, diagonal * ratio * given, mass * old + dt * gain)
        self._solver.set(diagonal, -dt * rates.incoming, dirichlet)
        stage = self._solver.solve(right)

        def surplus() -> np.ndarray:
            return mass * (old - stage / ratio) + dt * (
                gain - loss * stage + rates.net_inflow(stage)
            )

        # A long step rounds the mass off the diagonal. A defect made of fluxes brings it back.
        stage += self._solver.solve(np.where(dirichlet, 0, surplus()))
        stage[dirichlet] = (ratio * given)[dirichlet]
        # Pivoting or iterating leaves noise of either sign where nobody is. Jacobi's step does not.
        arriving = dt * graph.row_sums(rates.incoming * graph.at_end(np.abs(stage)))
        is_noise = (stage < 0) & (stage > -_NOISE * largest(self.comm, stage))
        stage = np.where(is_noise, (right + arriving) / diagonal, stage)
        return stage, surplus()
