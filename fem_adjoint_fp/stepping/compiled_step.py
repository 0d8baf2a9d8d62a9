"""The unlimited SDIRK step of a small linear density, with its error term, in one compiled call.

On a few hundred vertices, the calls that the general step makes cost far more than its arithmetic.
"""

from collections.abc import Callable

import numpy as np

from ..discrete.graph import Graph
from ..discrete.linear import default_parameters
from ..equations.density import DensityEquation
from ..equations.exchanges import Exchanges
from .density_system import MASS_ROUNDING, SAME_STEP

# On square grids, the sparse factors of the general step win from a band of about 55.
_WIDEST_BAND = 40


class CompiledStep:
    """Of the method with this `diagonal`, for a lumped mass and no re-entry."""

    def __init__(self, equation: DensityEquation, diagonal: float) -> None:
        self._equation, self._diagonal = equation, diagonal
        size, self._width = len(equation.mass), _bandwidth(equation.graph)
        self._band, self._work = np.empty((size, 2 * self._width + 1)), np.empty((6, size))
        self._density, self._error = self._work[:2]
        self._entered = np.empty(len(equation.budget.labels))
        self._data: tuple[int, Exchanges | None] = -1, None
        self._factorized = -1, 0.0

    @staticmethod
    def suits(equation: DensityEquation) -> bool:
        is_direct = default_parameters(equation.operator.edges)["ksp_type"] == "preonly"
        return equation.comm.size == 1 and is_direct and _bandwidth(equation.graph) <= _WIDEST_BAND

    def __call__(
        self, start: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The density, the mass that entered, and the error term; None if it leaves its range.

        The next call overwrites the density and the error term.
        """
        equation = self._equation
        if self._data != (data := (equation.version, equation.exchanges())):
            self._data, self._step = data, self._bind(data[1])
        version, known = self._factorized
        is_new = version != equation.version or not abs(dt - known) < SAME_STEP * dt
        self._density[:], self._factorized = start, (-1, 0.0)
        is_within = self._step(is_new, dt)
        self._factorized = equation.version, dt if is_new else known
        return (self._density, self._entered.copy(), self._error) if is_within else None

    def _bind(self, exchanges: Exchanges) -> Callable[[bool, float], int]:
        equation, rates = self._equation, self._equation.operator.rates
        return equation.graph.loops("stepping/compiled_step.c").bound(
            "step",
            *(rates.incoming, rates.outgoing, *exchanges.tables, exchanges.values),
            *(equation.mass, equation.loss, exchanges.gain, equation.dirichlet),
            *(equation.chain.growth, equation.max_density or np.inf),
            *(self._diagonal, MASS_ROUNDING, self._width, self._band, self._work),
            *(len(self._entered), self._entered),
        )


def _bandwidth(graph: Graph) -> int:
    """Firedrake numbers the vertices so that it is about the count of those across the mesh."""
    return int(np.abs(graph.columns - graph.rows).max(initial=0))
