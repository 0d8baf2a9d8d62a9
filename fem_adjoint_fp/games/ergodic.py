"""The game A(u) + λ = g(ρ), A'(u)* ρ = 0, with ∫u = 0 and ∫ρ = 1 (Lasry and Lions, 2007)."""

import numpy as np
from firedrake.petsc import DEFAULT_KSP_PARAMETERS

from ..discrete.krylov import Krylov, gmres
from ..discrete.matrices import pattern, sparse_matrix
from ..discrete.parallel import largest, smallest
from .game import Game
from .system import GameSystem

# The equations without their integrals are singular. The factorized ones discount the future at
# this rate, relative to `duration`: slow enough to leave GMRES little to do, and far from rounding.
_DISCOUNT = 1e-4


class Ergodic(Game):
    """A state has one time. λ is the mean of g - A(u), and each integral joins its equation."""

    duration = 1.0  # until a state shows how fast agents move

    def __init__(self, system: GameSystem) -> None:
        super().__init__(system)
        # The unknowns alternate: u, then ρ. The blocks are in the order of `_factorize`.
        owned = np.arange(system.graph.numbering.owned) + system.graph.numbering.start
        starts, ends = (2 * vertices for vertices in pattern(system.graph))
        rows = np.concatenate([starts, starts + 1, starts + 1, 2 * owned])
        columns = np.concatenate([ends, ends, ends + 1, 2 * owned + 1])
        matrix = sparse_matrix(self.comm, 2 * len(owned), rows, columns)
        self._factors = Krylov(matrix, dict(DEFAULT_KSP_PARAMETERS))  # an LU that pivots

    def first_guess(self) -> np.ndarray:
        state = np.zeros((2, 1, len(self.system.mass)))
        state[1] = 1 / self.system.volume
        return state

    def rescale(self, state: np.ndarray) -> None:
        system = self._visit(state)
        self.duration = 1 / (system.pace() or 1)
        running = self.variation(system.value_defect()) + self.variation(system.coupling.values())
        value = self.variation(state[0]) + self.duration * running
        jumps = system.rates.leaving / system.mass
        self.weights = self._set_scales(np.array([value]), self.size(state[1]), jumps)

    def defect(self, state: np.ndarray) -> np.ndarray:
        system = self._visit(state)
        defect = self._joined(system.value_defect(), system.density_defect(), state)
        defect[1] -= 1 / system.volume
        return defect

    def freeze(self, state: np.ndarray) -> bool:
        return self._visit(state).freeze()

    def linearize(self, state: np.ndarray) -> None:
        system = self._visit(state)
        self._jacobian = system.jacobian()
        self._response = system.response(system.coupling) if system.coupling.is_nonlocal else None
        self._factorized: bool | None = None  # whether the factors hold the coupling

    def correction(self, defect: np.ndarray, tolerance: float) -> np.ndarray:
        return self._solve(defect, tolerance, coupled=True)

    def value_correction(self, defect: np.ndarray) -> np.ndarray:
        both = np.stack([defect, np.zeros_like(defect)])
        return self._solve(both, 1e-8 * self.norm(both), coupled=False)[0]

    def conserving(self, state: np.ndarray) -> np.ndarray:
        u, rho = state
        return np.stack([u - self.mean(u), rho / (self.mean(rho) * self.system.volume)])

    def expected_cost(self, state: np.ndarray, change: np.ndarray) -> float:
        constant = self.constant(state)
        drop = self.system.graph.weighted_drop(self.system.value_rates().outgoing, change[0])
        return constant - float(self.mean(drop / self.system.mass))

    def constant(self, state: np.ndarray) -> float:
        return -float(self.mean(self._visit(state).value_defect()))

    def overshoot(self, state: np.ndarray) -> float:
        constant, costs = self.constant(state), self.system.rest_cost()
        beyond = max(smallest(self.comm, costs) - constant, constant - largest(self.comm, costs), 0)
        return beyond * self.duration / self.scales[0].max()

    def destroy(self) -> None:
        self._factors.close()

    def _visit(self, state: np.ndarray) -> GameSystem:
        self.system.visit(0, state[0, 0], state[1, 0])
        return self.system

    def _joined(self, value: np.ndarray, density: np.ndarray, state: np.ndarray) -> np.ndarray:
        both = np.stack([value - self.mean(value), density])[:, None]
        return self.duration * both + self.mean(state)[..., None]

    def _solve(self, defect: np.ndarray, tolerance: float, coupled: bool) -> np.ndarray:
        """GMRES adds the integrals, and any non-local coupling, to the factorized equations."""
        jacobian, graph, mass = self._jacobian, self.system.graph, self.system.mass
        if self._factorized != coupled:
            self._factorize(coupled)

        def discounted(weighted: np.ndarray) -> np.ndarray:
            right = (weighted / self.weights)[:, 0] * mass / self.duration
            return self._factors.solve(right.T).T[:, None]

        def effect(weighted: np.ndarray) -> np.ndarray:
            change = discounted(weighted)
            u, rho = change[:, 0]
            value = graph.weighted_drop(jacobian.value_rates.outgoing, u) / mass
            density = -jacobian.density_rates.net_inflow(rho) / mass
            if coupled:
                value -= jacobian.pressure * rho + (self._response(rho) if self._response else 0)
                density += graph.weighted_drop(jacobian.drift_weights, u) / mass
            return self.weights * self._joined(value, density, change)

        return discounted(gmres(self.comm, effect, self.weights * defect, atol=tolerance)[0])

    def _factorize(self, coupled: bool) -> None:
        """The diagonal and the edges of the blocks (u, u), (ρ, u) and (ρ, ρ), then (u, ρ)."""
        jacobian, graph, mass = self._jacobian, self.system.graph, self.system.mass
        discount = _DISCOUNT / self.duration * mass
        parts = (
            discount + jacobian.value_rates.leaving,
            -jacobian.value_rates.outgoing,
            coupled * graph.row_sums(jacobian.drift_weights),
            coupled * -jacobian.drift_weights,
            discount + jacobian.density_rates.leaving,
            -jacobian.density_rates.incoming,
            coupled * -mass * jacobian.pressure,
        )
        self._factors.matrix.setValuesCOO(np.concatenate(parts))
        self._factorized = coupled
