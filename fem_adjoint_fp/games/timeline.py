"""Where in each time step the equations are taken.

Step k leads from time k to k + 1, and both equations use one operator in it. At order 1 that is
taken at u[k] and ρ[k + 1]: backward Euler in each direction. At order 2 it is taken at
(9 new + 6 old + older) / 16, which is the midpoint to second order and, unlike the mean of new and
old, damps stiff modes by a third in each step. The first step in each direction stays Euler's.
"""

import numpy as np

from . import ratio_limiter

_LAG = 7 / 16  # the weight of the past
_OLDER = 1 / 7  # the share of the older value in the past
_THINNING, _FEWEST_STEPS = 5, 16


class Timeline:
    def __init__(self, t_end: float, steps: int, order: int) -> None:
        self.steps, self.dt, self._order = steps, t_end / steps, order
        self.times = np.linspace(0, t_end, steps + 1)
        self.stage_times = self.times[:-1] + (self.dt / 2 if order == 2 else 0)

    def thinned(self) -> "Timeline":
        steps = min(self.steps, max(self.steps // _THINNING, _FEWEST_STEPS))
        return Timeline(self.times[-1], steps, self._order)

    def resampled(self, state: np.ndarray) -> np.ndarray:
        """A state of any number of steps, interpolated to these times."""
        last = state.shape[1] - 1
        earlier, later_share = np.divmod(np.arange(self.steps + 1) * last, self.steps)
        weight = later_share[:, None] / self.steps
        return (1 - weight) * state[:, earlier] + weight * state[:, np.minimum(earlier + 1, last)]

    def value_lag(self, k: int) -> float:
        return _LAG if self._order == 2 and k < self.steps - 1 else 0.0

    def density_lag(self, k: int) -> float:
        return _LAG if self._order == 2 and k > 0 else 0.0

    def value_past(self, u: np.ndarray, k: int) -> np.ndarray:
        return (1 - _OLDER) * u[k + 1] + _OLDER * u[min(k + 2, self.steps)]

    def density_past(self, rho: np.ndarray, k: int) -> np.ndarray:
        return (1 - _OLDER) * rho[k] + _OLDER * rho[max(k - 1, 0)]

    def stage_values(self, u: np.ndarray, k: int) -> np.ndarray:
        return u[k] + self.value_lag(k) * (self.value_past(u, k) - u[k])

    def stage_density(self, rho: np.ndarray, k: int, floor: float) -> np.ndarray:
        return rho[k + 1] * self.stage_ratio(rho, k, floor)

    def stage_ratio(self, rho: np.ndarray, k: int, floor: float) -> np.ndarray:
        """The stage's density over the new one. It is bounded, so nobody leaves an empty vertex."""
        past = self.density_past(rho, k)
        return 1 + self.density_lag(k) * ratio_limiter.relative_difference(rho[k + 1], past, floor)

    def stage_slopes(self, rho: np.ndarray, k: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the stage's density in the new one and in the past one."""
        new, past, lag = rho[k + 1], self.density_past(rho, k), self.density_lag(k)
        return (
            1 - lag * ratio_limiter.slope(past, new, floor),
            lag * ratio_limiter.slope(new, past, floor),
        )
