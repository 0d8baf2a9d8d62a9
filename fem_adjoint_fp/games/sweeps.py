"""The linearized equations of a finite horizon, each solved in its own direction of time."""

import numpy as np

from .step_solvers import StepSolvers
from .system import GameSystem, Jacobian
from .timeline import Timeline


class Sweeps:
    """`timeline` may be replaced by one of fewer steps."""

    def __init__(self, system: GameSystem, timeline: Timeline) -> None:
        self.timeline = timeline
        self._graph, self._mass = system.graph, system.mass
        steps = timeline.steps
        self._value_solvers = StepSolvers(system.edges, steps, system.dirichlet)
        self._density_solvers = StepSolvers(system.edges, steps, system.dirichlet)
        self._drift_weights = np.zeros((steps, self._graph.size))
        self._by_new, self._by_past = np.zeros((2, steps, len(self._mass)))

    def set(self, k: int, jacobian: Jacobian, slopes: tuple[np.ndarray, np.ndarray]) -> None:
        """Take the derivatives in step k. `slopes` are those of its stage's density."""
        timeline, dt = self.timeline, self.timeline.dt[k]
        self._by_new[k], self._by_past[k] = slopes
        self._drift_weights[k] = dt * jacobian.drift_weights
        rates = jacobian.value_rates
        diagonal = self._mass / (1 - timeline.value_lag(k)) + dt * rates.leaving
        self._value_solvers.set(k, diagonal, -dt * rates.outgoing)
        rates = jacobian.density_rates
        diagonal = self._mass / self._by_new[k] + dt * (rates.leaving + jacobian.loss)
        self._density_solvers.set(k, diagonal, -dt * rates.incoming)

    def backward(self, defect: np.ndarray) -> np.ndarray:
        """The change of u that changes the value equation's defect by this much."""
        timeline = self.timeline
        u = np.empty_like(defect)
        u[-1] = defect[-1]
        for k in reversed(range(timeline.steps)):
            lag = timeline.value_lag(k)
            known = lag / (1 - lag) * timeline.value_past(u, k)
            right = self._mass * (defect[k] + u[k + 1] + known)
            stage = self._value_solvers.solve(k, right, u[k + 1])
            u[k] = stage / (1 - lag) - known
        return u

    def forward(self, defect: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for ρ, while u changes by `u`: at each time, and at each stage and the end."""
        timeline = self.timeline
        rho, stages = np.zeros((2, *defect.shape))
        for k in range(timeline.steps):
            known = self._by_past[k] / self._by_new[k] * timeline.density_past(rho, k)
            diverted = self._graph.weighted_drop(
                self._drift_weights[k], timeline.stage_values(u, k)
            )
            right = self._mass * (defect[k + 1] + rho[k] + known) - diverted
            stages[k] = self._density_solvers.solve(k, right, rho[k])
            rho[k + 1] = stages[k] / self._by_new[k] - known
        stages[-1] = rho[-1]
        return rho, stages

    def destroy(self) -> None:
        self._value_solvers.destroy()
        self._density_solvers.destroy()
