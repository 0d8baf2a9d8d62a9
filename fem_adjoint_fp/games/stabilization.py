"""What the chain adds to the rates of the form, frozen while Newton's method runs.

The switch and the repair of sliding change too abruptly for a Newton step to follow. So a game is
solved without them, and that solution guides the chain for a second solve.
"""

from typing import NamedTuple

import numpy as np

from ..discrete.rates import Rates


class Limited(NamedTuple):
    """Monotone `rates`, and the `viscosity` in them that a limited difference gives back."""

    rates: Rates
    viscosity: np.ndarray

    @property
    def high(self) -> Rates:
        return self.rates.plus(-self.viscosity)


class Stabilization:
    """For each time: the chain's rates less those of a base, and any viscosity of waves."""

    def __init__(self) -> None:
        self.by_time: dict[float, tuple[np.ndarray, np.ndarray | float]] = {}

    def keep(self, time: float, base: Rates, chain: Limited, has_waves: bool) -> None:
        high = chain.high
        waves = np.maximum(chain.viscosity - high.viscosity(), 0) if has_waves else 0.0
        self.by_time[time] = high.incoming - base.incoming, waves

    def added_to(self, base: Rates, time: float) -> Limited:
        """With that of the nearest time, since a sketch of the game has other steps."""
        if time not in self.by_time:
            time = min(self.by_time, key=lambda known: abs(known - time))
        added, waves = self.by_time[time]
        high = Rates(base.graph, base.incoming + added)
        viscosity = high.viscosity() + waves
        return Limited(high.plus(viscosity), viscosity)
