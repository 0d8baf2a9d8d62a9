"""The transposed derivative of the way to second order: its rates, its mass, and their shares.

Where noise resolves the drift, the shares that blend two schemes are differentiated too, and the
gradient is that of the run. Elsewhere they switch abruptly, as limiters do. Their slopes would then
swamp the equation's gradient, so they count as fixed.
"""

from typing import Any

import numpy as np

from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..equations.density import DensityEquation
from ..equations.flux_correction import DIFFUSIVE, FluxCorrection
from ..schemes.edge_transpose import is_between, onto_least

# The drift's rate over the diffusion's. Up to here the shares' slopes undo a fifth of the noise.
_RESOLVED = 0.4


class CorrectionTranspose:
    """Gathers cotangents for the equation's present data. Call `finish` before they change."""

    def __init__(self, equation: DensityEquation, to: Sensitivity) -> None:
        self._equation, self._operator, self._graph = equation, equation.operator, equation.graph
        self._scheme = self._operator.discretization.transpose(self._operator.form_rates, to)
        self.reaches_data = any(map(to.reads, self._operator.data))
        self._of_trust, self._of_coupling = np.zeros((2, self._graph.size))
        self._of_diffusion = np.zeros_like(equation.mass)
        self._drift, self._noise = self._operator.drift_rates(), self._operator.diffusion_rates()
        self._is_resolved = self._graph.least_of_ends(1.0 * (self._drift < _RESOLVED * self._noise))

    @property
    def _correction(self) -> FluxCorrection:
        """The equation builds it anew when other data come and go."""
        return self._equation.correction

    def rates(
        self, cotangent: np.ndarray, density: np.ndarray | None, most_trust: float = 1
    ) -> np.ndarray | float:
        """For the incoming rates, which have last followed `density`. Returns its cotangent."""
        if self._equation.order == 1:
            self._scheme.monotone(cotangent)
            return 0.0
        trust, static = self._correction.trust, self._correction.static_trust
        of_trust = self._scheme.accurate(cotangent, most_trust * trust)
        of_trust *= most_trust * self._is_resolved
        self._of_trust += of_trust * np.divide(trust, static, out=0 * trust, where=static > 0)
        if density is None or self._correction.is_idle:
            return 0.0
        return self._scheme.carried(of_trust * static, density)

    def coupling(self, worth: np.ndarray, change: np.ndarray, dt: float | None = None) -> None:
        """For a consistent mass that adds coupling·(change_i - change_j), as in a step `dt`."""
        graph, correction = self._graph, self._correction
        cotangent = graph.at_start(worth) * (graph.at_start(change) - graph.at_end(change))
        cotangent *= self._is_resolved
        whole: Any = correction.coupling
        if dt is not None and correction.stable_coupling(whole, dt) is not whole:
            steps = np.maximum(dt * correction.diffusion, 0.5)
            kept = np.clip((1.2 / steps - 1) / 0.8, 0, 1)
            of_kept = onto_least(graph, cotangent * whole, kept) * is_between(kept)
            self._of_diffusion -= of_kept * 1.5 * dt / steps**2
            cotangent *= graph.least_of_ends(kept)
        self._of_coupling += cotangent

    def finish(self) -> None:
        if not self.reaches_data:
            return
        if self._equation.order == 2:
            drift, noise = self._drift, self._noise
            parts = self._through_coupling(drift, noise), self._through_trust(drift, noise)
            of_drift, of_noise = np.sum(parts, axis=0)
            if anywhere(self._graph.comm, of_drift != 0):
                form = self._operator.form_rates
                signs = np.sign(form.incoming - form.outgoing)
                self._scheme.form(self._mean(of_drift) * signs + self._spread(form, of_noise))
        self._scheme.finish()

    def _through_coupling(self, drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Returns the cotangents of the form's `drift` and `noise` at the vertices."""
        graph, operator, static = self._graph, self._operator, self._correction.static_trust
        if self._correction.coupling is None:
            return np.zeros((2, len(drift)))
        unfitted = operator.discretization.carried(None)
        resting = 1 if unfitted is None else unfitted
        rates = (
            self._correction.rates
            if unfitted is None
            else operator.accurate_rates(static * resting)
        )
        noise = np.where(noise > 0, noise, np.inf)
        ratio = (drift + operator.rates.spreading() - rates.spreading()) / noise / DIFFUSIVE
        ramp = np.where(noise < np.inf, np.clip(ratio - 1, 0, 1), 1)
        shares = ramp**2 * (3 - 2 * ramp)
        own = -graph.least_of_ends(-shares)
        dispersion = own if unfitted is None else np.maximum(own, unfitted)
        cotangent = self._of_coupling * operator.edges.consistent_mass
        of_ratio = onto_least(graph, cotangent * static * (own == dispersion), -shares)
        of_unsafe = of_ratio * 6 * ramp * (1 - ramp) / noise / DIFFUSIVE
        self._of_trust += cotangent * dispersion
        if not anywhere(graph.comm, (of_unsafe != 0) | (self._of_diffusion != 0)):
            return np.zeros((2, len(drift)))
        self._scheme.monotone(self._spread(operator.rates, of_unsafe))
        of_rates = self._spread(rates, self._of_diffusion / self._equation.mass - of_unsafe)
        self._of_trust += resting * self._scheme.accurate(of_rates, static * resting, False)
        return np.array([of_unsafe, -of_unsafe * ratio * DIFFUSIVE])

    def _through_trust(self, drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The same. The losses, and the smoothness of a density that has waves, count as fixed."""
        graph, equation, growth = self._graph, self._equation, self._correction.growth
        throughput = drift + 3 * noise + equation.loss + np.finfo(float).tiny
        piling = 5 * np.abs(growth) * equation.mass / throughput
        trust = np.where(equation.dirichlet, 0, np.clip(1.5 - piling, 0, 1))
        if not anywhere(graph.comm, is_between(trust)):
            return np.zeros((2, len(drift)))
        is_own = graph.least_of_ends(trust) <= self._correction.static_trust
        cotangent = onto_least(
            graph, self._of_trust * is_own * self._is_resolved, trust
        ) * is_between(trust)
        of_net = -5 * cotangent * np.sign(growth) / throughput
        self._scheme.monotone(graph.at_start(of_net) - graph.at_end(of_net))
        return np.outer([1, 3], cotangent * piling / throughput)

    def _spread(self, rates: Rates, cotangent: np.ndarray) -> np.ndarray:
        """From the cotangent of `rates.spreading` to that of the incoming rates."""
        return self._mean(cotangent) * (rates.incoming + rates.outgoing > 0)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (self._graph.at_start(values) + self._graph.at_end(values)) / 2
