"""The law of Weidmann (1993) for the walking speed of a crowd, in metres, seconds and people."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl

_EMPTY = 1e-30  # Stands for the density 0, by which the formula divides.


@dataclass(frozen=True)
class Weidmann:
    """speed(ρ) = free_speed (1 - exp(-gamma (1/ρ - 1/max_density))), for the `speed` of `Hughes`.

    Args:
        free_speed: The speed of someone who walks alone, in m/s.
        gamma: In people/m². The larger it is, the denser a crowd gets before it slows down.
        max_density: The density at which nobody moves, in people/m².

    Raises:
        ValueError: One of them is not a positive number.

    Examples:
        >>> print(round(fp.Weidmann()(2.0), 2))
        0.61
    """

    free_speed: float = 1.34
    gamma: float = 1.913
    max_density: float = 5.4

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{field.name} must be a positive number, not {value!r}")

    def __call__(self, rho: Any) -> Any:
        """The speed at the density `rho`, given in UFL, as a number or as an array."""
        is_ufl = isinstance(rho, ufl.core.expr.Expr)
        exp, at_least = (ufl.exp, ufl.max_value) if is_ufl else (np.exp, np.maximum)
        spare_area = 1 / at_least(rho, _EMPTY) - 1 / self.max_density
        return self.free_speed * (1 - exp(-self.gamma * spare_area))

    def with_specific_flow(self, specific_flow: float) -> "Weidmann":
        """This law with the gamma at which a metre passes at most `specific_flow` a second."""
        from scipy.optimize import brentq  # slow to import, and the command's help needs none

        densities = np.linspace(0, self.max_density, 100_001)

        def excess(gamma: float) -> float:
            return (densities * replace(self, gamma=gamma)(densities)).max() - specific_flow

        least, most = 1e-3 * self.max_density, 20 * self.max_density
        if not excess(least) < 0 < excess(most):
            low, high = (excess(gamma) + specific_flow for gamma in (least, most))
            raise ValueError(
                f"a specific flow of {specific_flow:g} people per metre and second is out of this "
                f"law's reach; give one between {low:.3g} and {high:.3g}"
            )
        return replace(self, gamma=brentq(excess, least, most, xtol=1e-12))
