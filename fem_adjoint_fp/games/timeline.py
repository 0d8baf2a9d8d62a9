"""Where in each time step the equations are taken.

Step k leads from time k to k + 1, and both equations use one operator in it. At order 1 that is
taken at u[k] and ρ[k + 1]: backward Euler in each direction. At order 2 it is taken at
(9 new + 6 old + older) / 16, which is the midpoint to second order and, unlike the mean of new and
old, damps stiff modes by a third in each step. The first step in each direction stays Euler's.

A steep terminal cost relaxes in far less than a step, which that formula would overshoot. Then the
last steps are divided into parts that shrink toward the end.
"""

import numpy as np

from . import ratio_limiter

# The formula is (θ new + (1 - θ) old)² for θ = 3/4, where each factor `old` is a step back.
_THETA = 3 / 4
_LAG = 1 - _THETA**2  # the weight of the past
_OLDER = (1 - _THETA) ** 2 / _LAG  # the share of the older value in the past
_THINNING = 4  # of the steps, in a sketch
_FEWEST_STEPS = 16  # A sketch with fewer is too poor a start to save anything.
_GRADING = 2**0.5  # the ratio of the times to go at the two ends of a part
_RESOLVED = 1.5  # Times the terminal stiffness, a longer step overshoots unless it has parts.


class Timeline:
    """`given` equal steps, in parts where `stiffness`, the rate at which u first relaxes, asks.

    Attributes:
        times, dt: The ends and the lengths of all `steps`, parts included.
        samples: Where the given times stand in `times`.
        is_euler: Set it to take every step of u by backward Euler, which keeps its bounds.
    """

    def __init__(self, t_end: float, given: int, order: int, stiffness: float = 0) -> None:
        self._given, self._order, self._stiffness = given, order, stiffness
        self.is_euler, step = order == 1, t_end / given
        even = self.times = np.linspace(0, t_end, given + 1)
        if order == 2 and step * stiffness > _RESOLVED:
            count = np.log(min(4 * step * stiffness, 1e9)) / np.log(_GRADING)
            # The two steps before the last are cut at the geometric mean of their times to go.
            to_go = [*_GRADING ** -np.arange(1, count + 1), *np.sqrt([1 * 2, 2 * 3])]
            inner = t_end - step * np.array(to_go)
            self.times = np.union1d(even, inner[inner > 0])
        self.samples = np.searchsorted(self.times, even)
        self.dt, self.steps = np.diff(self.times), len(self.times) - 1
        self.stage_times = self.times[:-1] + (self.dt / 2 if order == 2 else 0)

    def thinned(self) -> "Timeline":
        given = min(self._given, max(self._given // _THINNING, _FEWEST_STEPS))
        thinned = Timeline(self.times[-1], given, self._order, self._stiffness)
        thinned.is_euler = self.is_euler
        return thinned if thinned.steps < self.steps else self

    def resampled(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A state at other `times`, interpolated to these."""
        earlier, weight = np.divmod(np.interp(self.times, times, np.arange(len(times))), 1)
        earlier, weight = earlier.astype(int), weight[:, None]
        later = np.minimum(earlier + 1, len(times) - 1)
        return (1 - weight) * state[:, earlier] + weight * state[:, later]

    def value_lag(self, k: int) -> float:
        return 0.0 if self.is_euler or k == self.steps - 1 else _LAG

    def density_lag(self, k: int) -> float:
        return _LAG if self._order == 2 and k > 0 else 0.0

    def value_past(self, u: np.ndarray, k: int) -> np.ndarray:
        later = min(k + 1, self.steps - 1)
        return u[k + 1] + _OLDER * self.dt[k] / self.dt[later] * (u[later + 1] - u[k + 1])

    def density_past(self, rho: np.ndarray, k: int) -> np.ndarray:
        earlier = max(k - 1, 0)
        older = _OLDER * self.dt[k] / self.dt[earlier]
        return (1 - older) * rho[k] + older * rho[earlier]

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
