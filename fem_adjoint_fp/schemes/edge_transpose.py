"""The transposed derivative of the default scheme's rates, down to the integrals behind them.

The share of fitting that a turning drift or an obtuse cell leaves counts as fixed.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..discrete.compiled import compiled
from ..discrete.graph import Graph
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from .fitting import CARRIED, FINITE, RESOLVED, STEADY, Fitting

_TIE = 1e-9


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
        self._scheme, self._graph, self._to = scheme, form.graph, to
        self._fitting: Fitting | None = scheme.fitting
        self._base = form if self._fitting is None else self._fitting.rates
        self._of_base, self._of_form, self._of_viscosity, self._of_repair = np.zeros(
            (4, form.graph.size)
        )
        self._of_peclets: Any = 0.0
        self._of_pairs: Any = 0.0  # of Galerkin's entries in each cell
        self._of_stiffness: Any = 0.0

    def form(self, cotangent: np.ndarray) -> None:
        self._of_form += cotangent

    def monotone(self, cotangent: np.ndarray) -> None:
        self._of_base += cotangent
        self._of_viscosity += cotangent

    def accurate(
        self, cotangent: np.ndarray, trust: np.ndarray, for_trust: bool = True
    ) -> np.ndarray:
        """Returns the cotangent of `trust`. Where that is 0, it is needed only `for_trust`."""
        graph, fitting, excess = self._graph, self._fitting, self._excess
        symmetric = (cotangent + graph.reversed(cotangent)) / 2
        kept = symmetric * (1 - trust) * (excess > 0)
        self._of_viscosity += kept
        self._of_repair -= kept
        if fitting is None or not fitting.is_torn:
            self._of_base += cotangent
            return -symmetric * excess
        if not anywhere(graph.comm, trust > 0) and not for_trust:
            self._of_base += cotangent
            return 0 * trust
        trusted = fitting.in_cells(trust) @ np.full(
            fitting.flows.shape[1], 1 / fitting.flows.shape[1]
        )
        shares = fitting.shares * (1 - fitting.blurring * trusted)
        lost = -fitting.shares * self._blend(cotangent, shares)
        self._of_peclets += self._blurring_slopes * (lost * trusted)[:, None]
        pairs = fitting.flows.shape[1]
        return graph.collect(np.repeat(lost * fitting.blurring / pairs, pairs)) - symmetric * excess

    def fitted(self, cotangent: np.ndarray, is_balanced: bool) -> None:
        """For the `balanced` rates, or else the `fitted` ones."""
        assert self._fitting is not None
        kept = self._fitting.kept_in_balance if is_balanced else 1
        self._blend(kept * cotangent, np.ones_like(self._fitting.shares))

    def carried(self, cotangent: np.ndarray, density: np.ndarray) -> np.ndarray | float:
        """Returns the cotangent of `density`."""
        graph, fitting, rates = self._graph, self._fitting, self._base
        if fitting is None or not fitting.is_torn:
            return 0.0
        ratio, held, steady = fitting.balance(density)
        of_held = -cotangent * (1 - fitting.unfitted)
        is_steadier = False if steady is None else graph.least_of_ends(steady) > held
        here, there = graph.at_start(density), graph.at_end(density)
        speed, least = np.abs(rates.incoming - rates.outgoing), np.minimum(here, there)
        of_ratio = onto_least(graph, of_held * (is_between(held) > is_steadier), ratio) / -CARRIED
        of_net = graph.at_start(_quotient(of_ratio, graph.row_sums(speed * least)))
        of_drift = -of_net * graph.at_start(ratio)
        of_flux, of_speed = of_net * np.sign(rates.fluxes(density)), of_drift * least
        of_here, of_there = (
            of_drift * speed * np.heaviside(rise, 0.5) for rise in (there - here, here - there)
        )
        if steady is not None:
            moving = graph.with_neighbours(graph.row_sums(speed * np.abs(there - here)) / 2)
            of_steady = onto_least(graph, of_held * is_steadier, steady) * is_between(steady)
            of_change = _quotient(of_steady, -STEADY * moving)
            of_moving = graph.with_neighbours(-of_change * STEADY * (2 - steady))
            of_moving = graph.at_start(of_moving) / 2
            signs = np.sign(rates.net_inflow(density))
            of_flux += graph.at_start(graph.with_neighbours(of_change) * signs)
            of_speed += of_moving * np.abs(there - here)
            of_rise = of_moving * speed * np.sign(there - here)
            of_here, of_there = of_here - of_rise, of_there + of_rise
        of_difference = of_speed * np.sign(rates.incoming - rates.outgoing)
        self._of_base += (
            of_flux * there + of_difference - graph.reversed(of_flux * here + of_difference)
        )
        of_there += of_flux * rates.incoming
        return graph.row_sums(of_here - of_flux * rates.outgoing + graph.reversed(of_there))

    def finish(self) -> None:
        scheme, fitting, to = self._scheme, self._fitting, self._to
        self._of_base += self._through_viscosity()
        if fitting is None:
            self._of_form += self._of_base
            is_wrong = scheme.repair() > 0
            to.pull(scheme.stiffness.integral, self._graph.spread(self._of_repair * is_wrong))
        else:
            self._blend(self._of_base, fitting.shares, self._of_repair)
            to.pull(fitting.finite_peclets, self._of_peclets)
            to.pull(scheme.stiffness.integral, self._of_stiffness)
        to.pull(scheme.galerkin.integral, self._graph.spread(self._of_form) + self._of_pairs)

    def _blend(
        self, cotangent: np.ndarray, shares: np.ndarray, of_repair: np.ndarray | None = None
    ) -> np.ndarray:
        """Through a blend of Galerkin's and fitted rates. Returns the cotangent of its `shares`."""
        fitting, scheme, shares = self._fitting, self._scheme, shares[:, None]
        assert fitting is not None
        conductance, flow = (
            fitting.conductance,
            self._graph.collect((shares * fitting.flows).ravel()),
        )
        of_conductance, of_flow = cotangent * _fitted_slopes(conductance, flow)
        if of_repair is not None:
            parts = of_repair * (conductance < 0) * _fitted_slopes(-conductance, np.abs(flow))
            of_conductance, of_flow = of_conductance - parts[0], of_flow + np.sign(flow) * parts[1]
        in_cells = (
            fitting.in_cells(cotangent),
            fitting.in_cells(of_flow),
            fitting.in_cells(of_conductance),
        )
        stiffness = scheme.stiffness.pairs.reshape(fitting.flows.shape)
        data = shares.ravel(), fitting.flows, fitting.convection, stiffness, self._peclets
        of_galerkin, of_stiffness, of_pairs, of_shares = _through_cells(*in_cells, *data)
        self._of_peclets += of_pairs @ fitting.pairs.T
        self._of_pairs += of_galerkin.ravel()
        self._of_stiffness += of_stiffness
        return of_shares

    def _through_viscosity(self) -> np.ndarray:
        """Each maximum passes its cotangent to its largest term, and shares it at a tie."""
        graph, rates, probes = self._graph, self._base, self._scheme.probed_entries
        own, probed = self._scheme.viscosities(rates)
        both = self._of_viscosity + graph.reversed(self._of_viscosity)
        if probes is not None and anywhere(graph.comm, both != 0):
            entries = graph.collect(probes.pairs)
            share = np.heaviside(entries - graph.reversed(entries), 0.5) * (probed > own)
            self._to.pull(probes.integral, graph.spread(share * both))
        is_own = (own > 0) & (own >= probed)
        return -both * is_own * np.heaviside(rates.outgoing - rates.incoming, 0.5)

    @cached_property
    def _excess(self) -> np.ndarray:
        return np.maximum(
            np.maximum(*self._scheme.viscosities(self._base)) - self._scheme.repair(), 0
        )

    @cached_property
    def _peclets(self) -> np.ndarray:
        """Of each cell's directed edges."""
        fitting = self._fitting
        assert fitting is not None
        return np.where(np.abs(fitting.peclets) < FINITE, fitting.peclets, 0) @ fitting.pairs

    @cached_property
    def _blurring_slopes(self) -> np.ndarray:
        fitting = self._fitting
        assert fitting is not None
        peclets = np.where(is_between(fitting.blurring)[:, None], fitting.peclets, 0)
        is_steepest = np.abs(peclets) >= (1 - _TIE) * np.abs(peclets).max(axis=1, keepdims=True)
        return np.sign(peclets) * is_steepest / is_steepest.sum(axis=1, keepdims=True) / RESOLVED


def _quotient(cotangent: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.divide(cotangent, size, out=np.zeros_like(size), where=np.abs(size) > 1e-290)


@compiled
def _fitted_slopes(conductances: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """The derivatives of the fitted rate in the conductance and in the flow."""
    slopes = np.empty((2, len(flows)))
    for edge, flow in enumerate(flows):
        peclet = min(max(flow / conductances[edge], -500.0), 500.0) if flow else 0.0
        if abs(peclet) < 1e-4:
            slopes[0, edge], slopes[1, edge] = 1 - peclet**2 / 12, 0.5 + peclet / 6
        else:
            against = peclet / np.expm1(peclet)
            along = against + peclet
            slopes[0, edge], slopes[1, edge] = along * against, along * (1 - against) / peclet
    return slopes


@compiled
def _through_cells(
    of_rates: np.ndarray,
    of_flow: np.ndarray,
    of_conductance: np.ndarray,
    shares: np.ndarray,
    flows: np.ndarray,
    convection: np.ndarray,
    stiffness: np.ndarray,
    peclets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Overwrites the three cotangents with those of Galerkin's entries, Péclets and stiffness."""
    of_shares = np.zeros(len(shares))
    for c, share in enumerate(shares):
        for k in range(flows.shape[1]):
            of_shares[c] += of_flow[c, k] * flows[c, k] - of_rates[c, k] * convection[c, k]
            fitted = share * of_flow[c, k]
            of_rates[c, k] *= 1 - share
            of_conductance[c, k] = of_rates[c, k] - of_conductance[c, k] - fitted * peclets[c, k]
            of_flow[c, k] = -fitted * stiffness[c, k]
    return of_rates, of_conductance, of_flow, of_shares
