"""A discrete game, as Newton's method sees it.

A state is an array indexed by field (u, then ρ), time and owned vertex.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..discrete.parallel import total
from .system import GameSystem

FORCING = 0.03  # of a Newton step's linear residual: more digits save no steps across kinks
FAINT = (
    1e-3  # What is smaller beside the rest is judged as if it were this large, for its rounding.
)


class Game(ABC):
    """Defects have the shape of a state, and `weights` make their Euclidean norm the residual."""

    weights: np.ndarray
    scales: np.ndarray  # of u and of ρ, at each time
    duration: float  # the time over which the game plays out
    share = 1.0  # of the terminal cost, on the way to the true game

    def __init__(self, system: GameSystem) -> None:
        self.system = system
        self.comm = system.comm

    @abstractmethod
    def first_guess(self) -> np.ndarray:
        """A state whose density is not negative."""

    @abstractmethod
    def rescale(self, state: np.ndarray) -> None:
        """Fit `weights` and `scales` to this state."""

    @abstractmethod
    def defect(self, state: np.ndarray) -> np.ndarray:
        """What is left of both equations."""

    @abstractmethod
    def freeze(self, state: np.ndarray) -> bool:
        """Let this state guide the chain at all times. Returns whether that changes any rate."""

    @abstractmethod
    def linearize(self, state: np.ndarray) -> None:
        """Prepare `correction` and `value_correction`."""

    @abstractmethod
    def correction(self, defect: np.ndarray, tolerance: float) -> np.ndarray:
        """The change of the state that has about this effect on its defect."""

    @abstractmethod
    def value_correction(self, defect: np.ndarray) -> np.ndarray:
        """The same for u alone, with the density fixed."""

    @abstractmethod
    def conserving(self, state: np.ndarray) -> np.ndarray:
        """The state with a density whose mass is exact, however far it is from a solution."""

    @abstractmethod
    def expected_cost(self, state: np.ndarray, change: np.ndarray) -> float:
        """What an agent expects to pay, to first order, if u changes from `state` by `change`."""

    @abstractmethod
    def destroy(self) -> None:
        """Free PETSc's memory now. Collective."""

    @abstractmethod
    def overshoot(self, state: np.ndarray) -> float:
        """How far u or λ is out of the range that a monotone scheme keeps, in its scale."""

    def steepness(self) -> float:
        """The variation of a terminal cost that is too steep to start from; else 0."""
        return 0.0

    def make_monotone(self) -> bool:
        """Take steps that keep that range, if the present ones may not; return whether so."""
        return False

    def sketch(self, is_sketch: bool) -> bool:
        """Become a cheaper game with a similar solution, or the true one. Returns if cheaper."""
        return False

    def adopted(self, state: np.ndarray) -> np.ndarray:
        """A state of the sketch or of the true game, as one of the game at hand."""
        return state

    def norm(self, defect: np.ndarray) -> float:
        return float(np.sqrt(total(self.comm, np.square(self.weights * defect))))

    def mean(self, fields: np.ndarray) -> np.ndarray:
        """The mean over the domain, along the last axis."""
        return self.comm.allreduce(fields @ self.system.mass) / self.system.volume

    def size(self, fields: np.ndarray) -> float:
        """The root mean square over the domain and all times."""
        return float(np.sqrt(np.mean(self.mean(np.square(fields)))))

    def variation(self, fields: np.ndarray) -> float:
        """`size` without the mean at each time. A constant counts a little, since it is rounded."""
        return self.size(fields - self.mean(fields)[..., None]) + FAINT * self.size(fields)

    def _set_scales(self, values: np.ndarray, density: float, rates: np.ndarray) -> np.ndarray:
        """Returns the weights. `values` are by time, and `rates` those of the jumps, by vertex."""
        system = self.system
        self.scales = np.array([np.where(values > 0, values, 1), 0 * values + (density or 1)])[
            ..., None
        ]
        system.set_scales(*self.scales[..., 0].mean(axis=1))
        # The rounding of very fast jumps would hide a residual of 1e-8.
        rounding = 1 + 1e-5 * self.duration * rates
        return np.sqrt(system.mass / system.volume) / (rounding * self.scales)
