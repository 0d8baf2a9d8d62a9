"""A cost, a discount or an obstacle, at the vertices."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..coefficients import Data, Term, pointwise_derivative
from ..discrete.edges import Edges
from ..discrete.parallel import anywhere
from ..discrete.sensitivity import Sensitivity
from ..discrete.space import Integral
from ..discrete.watch import Watch
from ..errors import StepError


class Cost:
    """It follows the clock `t`, the density `rho` and `more`."""

    _may_be_infinite = False

    def __init__(
        self, data: Data, name: str, edges: Edges, t: Constant, rho: Function | None, **more: Any
    ) -> None:
        self.term = Term(data, name, edges.V, t, rho, **more)
        self.is_nonlocal, self._edges = self.term.is_nonlocal, edges
        self._field = more.get("u", rho)
        self._watch = Watch(edges.comm, self.term.expression)

    def values(self) -> np.ndarray:
        """Never write to them: they are kept until the data change."""
        self.term.refresh()
        self._watch.on_change(self._read)
        return self._values

    @property
    def has_slope(self) -> bool:
        return self._field in self._watch

    def slope(self) -> np.ndarray:
        """The derivative at each vertex in `u` if that was given, else in `rho`; 0 if non-local."""
        mass = self._edges.mass
        return self._slope() / mass if self.has_slope else np.zeros(len(mass))

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> None:
        """Pull back a cotangent of `values`."""
        to.pull(self._integral, cotangent / self._edges.mass)

    def _read(self) -> None:
        data, mass = self.term.expression, self._edges.mass
        if isinstance(data, Function) and data.function_space() == self._edges.V:
            self._values = data.dat.data_ro.copy()
        elif isinstance(data, Constant):
            self._values = np.full(len(mass), float(data))
        else:
            self._values = self._integral() / mass
        is_valid = np.isfinite(self._values) | (self._may_be_infinite & (self._values > 0))
        if anywhere(self._edges.comm, ~is_valid):
            name = self.term.name
            raise StepError(
                f"the {name} left its domain, as ln(rho) does at rho = 0: the {name} evaluates to "
                "NaN or infinity; keep its arguments in range, e.g. ln(rho + 1e-8)"
            )

    @cached_property
    def _integral(self) -> Integral:
        return self._edges.integral(self.term.expression)

    @cached_property
    def _slope(self) -> Integral:
        return self._edges.integral(pointwise_derivative(self.term.expression, self._field))


class Obstacle(Cost):
    """The cost of stopping, which is infinite where that is forbidden."""

    _may_be_infinite = True
