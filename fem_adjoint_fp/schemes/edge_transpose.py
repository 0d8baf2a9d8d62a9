"""The transposed derivative of the default scheme's rates, down to the integrals behind them.

The shares of fitting that cells can take, and those of thinning and sliding, count as fixed.
"""

from typing import Any

import numpy as np

from ..discrete.graph import Graph
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from .fitting import SLIGHT, Fitting, log_step


def onto_least(graph: Graph, cotangent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The transposed derivative of `least_of_ends`."""
    share = np.heaviside(graph.at_end(values) - graph.at_start(values), 0.5)
    return graph.row_sums((cotangent + graph.reversed(cotangent)) * share)


def is_between(values: np.ndarray) -> np.ndarray:
    """Marks where a share that is clipped to 0 and 1 has a slope."""
    return (values > 0) & (values < 1)


class RatesTranspose:
    """Gathers cotangents of incoming rates. Call `finish` before the data change."""

    def __init__(self, scheme: Any, form: Rates, to: Sensitivity) -> None:
        self._scheme, self._form, self._graph, self._to = scheme, form, form.graph, to
        self._fitting: Fitting | None = scheme.fitting
        self._of_form, self._of_base, self._of_viscosity, self._of_excess, self._of_waves = (
            np.zeros((5, form.graph.size))
        )
        pairs = 0 if self._fitting is None else len(self._fitting.entries)
        # Of the entries in each cell, and of the fitted ones after they were thinned.
        self._of_galerkin, self._of_thinned = np.zeros((2, pairs))
        self._of_squares, self._of_blur, self._of_balanced = np.zeros((3, len(form.leaving)))

    def form(self, cotangent: np.ndarray) -> None:
        self._of_form += cotangent

    def monotone(self, cotangent: np.ndarray) -> None:
        if (shares := self._scheme.restoring(None)) is not None:
            cotangent = self.restored(cotangent, self._scheme.upwinded(), shares)
        for total in (self._of_base, self._of_viscosity, self._of_waves):
            total += cotangent

    def balanced(self, cotangent: np.ndarray) -> None:
        if (sliding := self._scheme.sliding) is not None:
            cotangent = self.restored(cotangent, self._scheme.base, sliding.along_walls())
        self._of_base += cotangent

    def restored(self, cotangent: np.ndarray, rates: Rates, shares: np.ndarray) -> np.ndarray:
        """Returns the cotangent of the `rates` to which these `shares` of the repair were added."""
        graph, of_missing = self._graph, np.zeros_like(cotangent)
        upwinded = self._scheme.sliding.upwinded(rates, shares)
        self._scheme.sliding.fill(upwinded.outgoing, shares, of_missing, graph.reversed(cotangent))
        self._of_form += (of_missing := graph.reversed(of_missing))
        cotangent = cotangent - of_missing
        taken = upwinded.minus(rates).incoming / (rates.viscosity() + np.finfo(float).tiny)
        return cotangent + self._through_viscosity(rates, taken * cotangent)

    def accurate(self, cotangent: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """Returns the cotangent of `carried`."""
        graph, scheme, fitting = self._graph, self._scheme, self._fitting
        self._of_excess += (kept := cotangent * (1 - carried))
        self._of_waves += kept
        of_carried = -cotangent * (scheme.excess() + (0 if scheme.waves is None else scheme.waves))
        if fitting is None or not fitting.is_torn:
            self._of_base += cotangent
            return of_carried
        of_shares = np.zeros(graph.slots)
        cells = len(fitting.shares), fitting.pairs, graph.pair_slots, fitting.galerkin
        given = (np.concatenate([part, graph.fetch(part)]) for part in (carried, cotangent))
        sums = self._of_galerkin, self._of_thinned, of_shares
        fitting.loops.pull_blend(*cells, fitting.entries, fitting.shares, *given, *sums)
        return of_carried + graph.deliver(of_shares)

    def carried(self, cotangent: np.ndarray, density: np.ndarray) -> np.ndarray | float:
        """Returns the cotangent of `density`."""
        graph, fitting = self._graph, self._fitting
        if fitting is None or not fitting.is_torn:
            return 0.0
        held, here, there = fitting.held(density), graph.at_start(density), graph.at_end(density)
        of_held = -onto_least(graph, cotangent * (1 - fitting.unfitted), -held)
        of_steepness = of_held * is_between(held) * 3 * (1 - held) ** (2 / 3) / (1 - SLIGHT)
        with np.errstate(all="ignore"):
            self._of_squares += _finite(of_steepness * fitting.resolved / fitting.squares)
            self._of_blur -= _finite(of_steepness * fitting.resolved / fitting.blur)
            steps = _finite((there - here) / (there + here))
            of_sums = _finite(of_steepness / fitting.balanced)
            sums = graph.row_sums(fitting.weights * log_step(steps) ** 2)
            self._of_balanced -= _finite(of_sums * sums / fitting.balanced)
            of_both = graph.at_start(of_sums) + graph.at_end(of_sums)
            of_steps = of_both * fitting.weights * _square_slope(steps)
            return -graph.row_sums(_finite(of_steps * (1 + steps) / (there + here)))

    def finish(self) -> None:
        graph, scheme, fitting = self._graph, self._scheme, self._fitting
        of_excess = self._of_excess * (scheme.excess() > 0)
        of_excess *= 1 if fitting is None else fitting.unfitted
        self._of_base += self._through_viscosity(scheme.base, self._of_viscosity + of_excess)
        of_stiffness = -graph.spread(of_excess * (scheme.stiffness.conductance() < 0))
        if scheme.waves is not None:
            self._through_waves(self._of_waves * (scheme.waves > 0))
        of_galerkin = graph.spread(self._of_form + self._of_base)
        if fitting is not None:
            of_fitted = graph.spread(self._of_base) * np.repeat(fitting.shares, fitting.pairs)
            of_galerkin += self._of_galerkin - of_fitted
            of_fitted += self._of_thinned * (
                1 if scheme.kept is None else graph.spread(scheme.kept)
            )
            of_stiffness += self._through_fitting(fitting, of_fitted)
        if scheme.stiffness.has_noise:
            self._to.pull(scheme.stiffness.integral, of_stiffness)
        self._to.pull(scheme.galerkin.integral, of_galerkin)

    def _through_fitting(self, fitting: Fitting, of_fitted: np.ndarray) -> np.ndarray:
        """Pull back to the Péclet numbers, and return the cotangent of the stiffness."""
        graph, stiffness = self._graph, self._scheme.stiffness.pairs
        peclets, unused = np.empty_like(of_fitted), np.zeros(graph.slots)
        fitting.fit(np.empty_like(peclets), np.empty_like(fitting.shares), unused, unused, peclets)
        of_squares, of_blur = graph.at_start(self._of_squares), graph.at_start(self._of_blur)
        of_edges = fitting.peclets * (2 * of_squares + 4 * of_blur * fitting.peclets**2)
        steps = np.tanh(fitting.peclets / 2)
        of_edges += graph.at_start(self._of_balanced) * _square_slope(steps) * (1 - steps**2) / 2
        of_pairs = graph.spread(of_edges) * np.repeat(fitting.shares, fitting.pairs)
        of_pairs *= np.abs(stiffness)
        dimension = self._scheme.edges.dimension
        of_peclets = np.zeros((len(fitting.shares), fitting.pairs // 2))
        given = len(fitting.shares), dimension, stiffness, peclets, of_pairs
        fitting.loops.pull_fit(*given, of_fitted, of_peclets)
        self._to.pull(self._scheme.quadrature.peclets, of_peclets)
        return of_fitted

    def _through_viscosity(self, rates: Rates, cotangent: np.ndarray) -> np.ndarray:
        """Each maximum passes its cotangent to its largest term, and shares it at a tie."""
        both = cotangent + self._graph.reversed(cotangent)
        return -both * (rates.viscosity() > 0) * np.heaviside(rates.outgoing - rates.incoming, 0.5)

    def _through_waves(self, cotangent: np.ndarray) -> None:
        graph, probes = self._graph, self._scheme.probed_entries
        self._of_form -= self._through_viscosity(self._form, cotangent)
        entries = graph.collect(probes.pairs)
        share = np.heaviside(entries - graph.reversed(entries), 0.5)
        self._to.pull(
            probes.integral, graph.spread(share * (cotangent + graph.reversed(cotangent)))
        )


def _square_slope(step: np.ndarray) -> np.ndarray:
    """The derivative of the square of `log_step`."""
    return 2 * log_step(step) * (3 + step**2) / (3 - step**2) ** 2


def _finite(values: np.ndarray) -> np.ndarray:
    """Where nobody is, or nothing is fitted, the switch has no slope."""
    return np.where(np.isfinite(values), values, 0)
