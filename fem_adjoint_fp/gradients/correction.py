"""The transposed derivative of the way to second order: its rates, its mass, and their shares.

Where noise resolves the drift, the shares that blend two schemes are differentiated too, and the
gradient is that of the run. Elsewhere they switch abruptly, as limiters do. Their slopes would then
swamp the equation's gradient, so they count as fixed.
"""

from typing import Any

import numpy as np

from ..discrete.parallel import anywhere
from ..discrete.sensitivity import Sensitivity
from ..equations.density import DensityEquation
from ..equations.flux_correction import DIFFUSIVE, dispersion
from ..schemes.edge_transpose import onto_least
from ..schemes.fitting import ramp

# The drift's rate over the diffusion's. Up to here the shares' slopes undo a fifth of the noise.
_RESOLVED = 0.4


class CorrectionTranspose:
    """Gathers cotangents for the equation's present data. Call `finish` before they change."""

    def __init__(self, equation: DensityEquation, to: Sensitivity) -> None:
        self._equation, self._operator, self._graph = equation, equation.operator, equation.graph
        self._scheme = self._operator.discretization.transpose(self._operator.form_rates, to)
        self.reaches_data = any(map(to.reads, self._operator.data))
        self._of_coupling = np.zeros(self._graph.size)
        self._noise = self._operator.diffusion_rates()
        is_resolved = self._operator.drift_rates() < _RESOLVED * self._noise
        self._is_resolved = self._graph.least_of_ends(1.0 * is_resolved)

    def rates(self, cotangent: np.ndarray, density: np.ndarray | None) -> np.ndarray | float:
        """For the incoming rates, which have last followed `density`. Returns its cotangent."""
        chain = self._equation.chain
        if chain.order == 1:
            self._scheme.monotone(cotangent)
            return 0.0
        if chain.shares is not None:
            unrestored = self._operator.accurate_rates(chain.carried)
            cotangent = self._scheme.restored(cotangent, unrestored, chain.shares)
        of_carried = self._scheme.accurate(cotangent, chain.carried)
        if density is None or not chain.is_torn:
            return 0.0
        return self._scheme.carried(of_carried * self._is_resolved * chain.trust, density)

    def coupling(self, worth: np.ndarray, change: np.ndarray, dt: float | None = None) -> None:
        """For a consistent mass that adds coupling·(change_i - change_j), as in a step `dt`."""
        graph, correction = self._graph, self._equation.correction
        cotangent = graph.at_start(worth) * (graph.at_start(change) - graph.at_end(change))
        whole: Any = correction.coupling
        if dt is not None:
            cotangent *= correction.stable_coupling(whole, dt) / np.where(whole > 0, whole, np.inf)
        self._of_coupling += cotangent

    def finish(self) -> None:
        if not self.reaches_data:
            return
        if anywhere(self._graph.comm, self._of_coupling != 0):
            self._through_coupling()
        self._scheme.finish()

    def _through_coupling(self) -> None:
        """Through the rates of the drift and of the noise, whose ratio sets its share."""
        graph, equation, form = self._graph, self._equation, self._operator.form_rates
        unsafe = equation.correction.unsafe()
        cotangent = self._of_coupling * self._operator.edges.consistent_mass
        cotangent *= equation.chain.trust * self._is_resolved
        of_unsafe = onto_least(graph, cotangent, -dispersion(unsafe))
        of_unsafe *= 6 * ramp(unsafe) * (1 - ramp(unsafe))
        of_unsafe /= np.where(self._noise > 0, self._noise, np.inf)
        of_drift, of_noise = (
            (graph.at_start(part) + graph.at_end(part)) / 2
            for part in (of_unsafe / DIFFUSIVE, -of_unsafe * unsafe)
        )
        self._scheme.form(of_drift * np.sign(form.incoming - form.outgoing) + of_noise)
