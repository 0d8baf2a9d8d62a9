"""A model as a system of ODEs, with time left continuous: the method of lines."""

from collections.abc import Sequence

import numpy as np
from firedrake import Constant

from ..coefficients import expire_nonlocal_terms
from .integrator import Equation


class SemiDiscrete:
    """y' = f(t, y), where y joins the vertex values that this rank owns (u first, then ρ).

    An instance is f, as `scipy.integrate.solve_ivp` expects it. A density follows the monotone
    scheme, as its limiter needs a step. Dirichlet values stay as they are in y.
    """

    def __init__(self, equations: Sequence[Equation], clock: Constant) -> None:
        self._equations, self._clock = equations, clock

    @property
    def state(self) -> np.ndarray:
        """A copy of the model's y. Assigning to it sets the model's Functions."""
        return np.concatenate([equation.field.dat.data_ro for equation in self._equations])

    @state.setter
    def state(self, y: np.ndarray) -> None:
        for equation, part in zip(self._equations, np.split(y, len(self._equations)), strict=True):
            equation.field.dat.data_wo[:] = part

    def __call__(self, t: float, y: np.ndarray) -> np.ndarray:
        saved = self.state, float(self._clock)
        try:
            self.state = y
            self._clock.assign(t)
            expire_nonlocal_terms(self._clock)
            for equation in self._equations:
                equation.refresh()
            return np.concatenate([item.rate(item.field.dat.data_ro) for item in self._equations])
        finally:
            self.state = saved[0]
            self._clock.assign(saved[1])
