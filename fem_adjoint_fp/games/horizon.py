"""The game -u_t + A(u) = g(ρ), ρ_t + A'(u)* ρ = 0, with ρ given first and u given last."""

from collections import defaultdict

import numpy as np

from ..discrete.parallel import largest
from ..discrete.rates import Rates
from ..expressions import Data
from ..stepping.linear import EdgeSolver, SolverOptions
from .costs import Cost
from .game import Game
from .held import Held
from .instant import Instant
from .krylov import gmres
from .sweeps import Sweeps
from .timeline import Timeline

_NOISE = 1e-12  # of a linear solve, relative to the greatest density


class Horizon(Game):
    """`entered` holds, by label, the mass that came in during each step of the last `conserving`.

    The label of the source is None.
    """

    def __init__(
        self,
        instant: Instant,
        timeline: Timeline,
        start: np.ndarray,
        terminal_cost: Data,
        held: Held,
    ) -> None:
        super().__init__(instant)
        self.timeline, self._start, self._held = timeline, start, held
        self.duration = timeline.times[-1]
        self._terminal = Cost(terminal_cost, "terminal cost", instant.edges, instant.t, instant.rho)
        self._full = timeline
        self._given = self._held_values()
        self._sweeps = Sweeps(instant, timeline)
        self._solver = EdgeSolver(instant.edges, SolverOptions())
        self.entered: dict[str | None, np.ndarray] = {}

    def first_guess(self) -> np.ndarray:
        """Nobody steers, and the density moves as the monotone scheme has it."""
        state = self.adopted(np.stack([np.zeros_like(self._start), self._start])[:, None])
        rho, whole = state[1], np.ones(len(self._start))
        for k in range(self.timeline.steps):
            self.instant.visit(self.timeline.stage_times[k], state[0, k], rho[k])
            stage = self._jump(self.instant.rates, whole, rho[k], rho[k + 1])[0]
            rho[k + 1] = np.abs(stage)  # a sink may overdraw a crowd that does not steer
        return state

    def sketch(self, is_sketch: bool) -> bool:
        self.timeline = self._sweeps.timeline = self._full.thinned() if is_sketch else self._full
        self._given = self._held_values()
        return self.timeline.steps < self._full.steps

    def adopted(self, state: np.ndarray) -> np.ndarray:
        state = self.timeline.resampled(state)
        state[:, :, self._held.vertices] = self._given
        state[1, 0] = self._start
        return state

    def rescale(self, state: np.ndarray) -> None:
        u, rho = state
        instant, last = self.instant, self.timeline.steps - 1
        self._visit(state, last)
        running = self.variation(instant.value_defect()) + self.variation(instant.coupling.values())
        jumps = instant.rates.leaving / instant.mass
        instant.show(self.duration, rho[-1])
        value = self.variation(u) + self.variation(self._terminal.values())
        weights = self._set_scales(value + self.duration * running, self.size(rho), jumps)
        self.weights = np.repeat(weights, len(u), axis=1)
        self.weights[0, :-1] *= np.sqrt(self.timeline.steps)
        self.weights[1] *= np.sqrt(self.timeline.steps)

    def defect(self, state: np.ndarray) -> np.ndarray:
        u, rho = state
        instant, dt = self.instant, self.timeline.dt
        defect = np.zeros_like(state)
        for k in range(self.timeline.steps):
            self._visit(state, k)
            defect[0, k] = u[k] - u[k + 1] + dt * instant.value_defect()
            defect[1, k + 1] = rho[k + 1] - rho[k] + dt * instant.density_defect()
        instant.show(self.duration, rho[-1])
        defect[0, -1] = u[-1] - self._terminal.values()
        defect[:, :, self._held.vertices] = 0
        return defect

    def linearize(self, state: np.ndarray) -> None:
        instant, timeline, rho = self.instant, self.timeline, state[1]
        self._pressure = np.empty_like(rho)
        self._nonlocal = []
        for k in range(timeline.steps):
            self._visit(state, k)
            tangent = instant.tangent()
            self._sweeps.set(k, tangent, timeline.stage_slopes(rho, k, instant.floor))
            self._pressure[k] = timeline.dt * tangent.pressure
            if instant.coupling.is_nonlocal:
                self._nonlocal.append((k, timeline.dt, instant.response(instant.coupling)))
        instant.show(self.duration, rho[-1])
        self._pressure[-1] = self._terminal.slope()
        if self._terminal.is_nonlocal:
            self._nonlocal.append((-1, 1.0, instant.response(self._terminal)))

    def correction(self, defect: np.ndarray, tolerance: float) -> np.ndarray:
        """Both sweeps are exact, and GMRES finds the change of the costs that links them."""
        sweeps, weights, none = self._sweeps, self.weights[0], np.zeros_like(defect[0])

        def unexplained(costs: np.ndarray) -> np.ndarray:
            stages = sweeps.forward(none, sweeps.backward(costs / weights))[1]
            return costs - weights * self._cost_change(stages)

        right = weights * (defect[0] + self._cost_change(sweeps.forward(defect[1], none)[1]))
        u = sweeps.backward(gmres(self.comm, unexplained, right, tolerance) / weights)
        return np.stack([u, sweeps.forward(defect[1], u)[0]])

    def value_correction(self, defect: np.ndarray) -> np.ndarray:
        return self._sweeps.backward(defect)

    def conserving(self, state: np.ndarray) -> np.ndarray:
        """Steps the density with the jump rates of `state`, each step by an M-matrix."""
        instant, timeline = self.instant, self.timeline
        moved = state.copy()
        entered: dict[str | None, np.ndarray] = defaultdict(lambda: np.zeros(timeline.steps))
        for k in range(timeline.steps):
            self._visit(state, k)
            ratio = timeline.stage_ratio(state[1], k, instant.floor)
            stage, gone = self._jump(instant.jump_rates(), ratio, moved[1, k], state[1, k + 1])
            moved[1, k + 1] = np.where(self._held.vertices, state[1, k + 1], stage / ratio)
            for label, door in self._held.doors.items():
                entered[label][k] -= gone[door].sum()
            for exchange in instant.exchanges:
                entered[exchange.label][k] += timeline.dt * exchange.inflow(stage).sum()
        self.entered = {label: self.comm.allreduce(mass) for label, mass in entered.items()}
        return moved

    def expected_cost(self, state: np.ndarray, change: np.ndarray) -> float:
        agents = self._start if largest(self.comm, self._start) > 0 else np.ones_like(self._start)
        return float(self.mean(agents * (state[0, 0] + change[0])) / self.mean(agents))

    def destroy(self) -> None:
        self._sweeps.destroy()

    def _visit(self, state: np.ndarray, k: int) -> None:
        timeline = self.timeline
        density = timeline.stage_density(state[1], k, self.instant.floor)
        self.instant.visit(timeline.stage_times[k], timeline.stage_values(state[0], k), density)

    def _cost_change(self, stages: np.ndarray) -> np.ndarray:
        change = self._pressure * stages
        for k, weight, response in self._nonlocal:
            change[k] += weight * response(stages[k])
        change[:, self._held.vertices] = 0
        return change

    def _held_values(self) -> np.ndarray:
        values = []
        for time in self.timeline.times:
            self.instant.t.assign(time)
            values.append(self._held.values())
        return np.stack(values, axis=1)

    def _jump(
        self, rates: Rates, ratio: np.ndarray, old: np.ndarray, given: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step from `old`, in which `ratio` times the new density jumps at `rates`.

        Returns that product, and the mass that left at each vertex where the density is `given`.
        """
        instant, dt, held = self.instant, self.timeline.dt, self._held.vertices
        graph, mass = instant.graph, instant.mass
        gain, loss = instant.gain_and_loss()
        diagonal = mass / ratio + dt * (rates.leaving + loss)
        right = np.where(held, diagonal * ratio * given, mass * old + dt * gain)
        self._solver.set(diagonal, -dt * rates.incoming, held)
        stage = self._solver.solve(right)

        def surplus() -> np.ndarray:
            return mass * (old - stage / ratio) + dt * (
                gain - loss * stage + rates.net_inflow(stage)
            )

        # A long step rounds the mass off the diagonal. A defect made of fluxes brings it back.
        stage += self._solver.solve(np.where(held, 0, surplus()))
        stage[held] = (ratio * given)[held]
        # Pivoting or iterating leaves noise of either sign where nobody is. Jacobi's step does not.
        arriving = dt * graph.row_sums(rates.incoming * graph.at_end(np.abs(stage)))
        is_noise = (stage < 0) & (stage > -_NOISE * largest(self.comm, stage))
        stage = np.where(is_noise, (right + arriving) / diagonal, stage)
        return stage, surplus()
