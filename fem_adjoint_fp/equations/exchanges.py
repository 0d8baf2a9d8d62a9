"""The fluxes and the Dirichlet values of a density as flat tables, for compiled code."""

from collections.abc import Sequence
from operator import is_
from typing import Any

import numba
import numpy as np

from ..discrete.compiled import kernel
from ..discrete.rates import Rates
from .dirichlet import Dirichlet
from .fluxes import Fluxes


class Exchanges:
    """A column for each vertex of each flux and condition. Re-entries count as no flux.

    Attributes:
        leaks, holds: The vertex, and the place of the label in `labels`.
        flows: The gain and the loss at each of `leaks`.
        values: Those given at each of `holds`.
        gain: The sum of the gains at each vertex.
    """

    def __init__(self, fluxes: Fluxes, conditions: Sequence[Dirichlet], labels: list[Any]) -> None:
        self._fluxes, self._conditions, self._count = fluxes, conditions, len(labels)
        self._read = self._data()
        self.leaks, self.holds = _places(fluxes, labels), _places(conditions, labels)
        self.flows = np.hstack([np.empty((2, 0)), *([flux.gain, flux.loss] for flux in fluxes)])
        self.values = np.hstack([np.empty(0), *(bc.values for bc in conditions)])
        self.gain = fluxes.gain()

    @property
    def is_current(self) -> bool:
        """Data that change get a new array."""
        return all(map(is_, self._read, self._data()))

    def entering(self, rates: Rates, density: np.ndarray) -> np.ndarray:
        """The rate at which mass enters on this rank, for each label."""
        graph, entering = rates.graph, np.zeros(self._count)
        jumps = graph.offsets, graph.columns, rates.incoming, rates.outgoing
        local = graph.halo.extend(density)
        add_entering(*jumps, self.leaks, self.flows, self.holds, local, 1.0, entering)
        return entering

    def _data(self) -> list[np.ndarray]:
        data = [bc.values for bc in self._conditions]
        for flux in self._fluxes:
            data += flux.gain, flux.loss
        return data


def _places(exchanges: Sequence[Any], labels: list[Any]) -> np.ndarray:
    parts = [
        [item.vertices, np.full(len(item.vertices), labels.index(item.label))] for item in exchanges
    ]
    return np.hstack([np.empty((2, 0), dtype=np.int64), *parts])


@kernel
def impose(
    holds: np.ndarray,
    values: np.ndarray,
    mass: np.ndarray,
    density: np.ndarray,
    entered: np.ndarray,
) -> None:
    """Set the Dirichlet values, and book the mass that this adds."""
    for k in range(len(values)):
        i = holds[0, k]
        entered[holds[1, k]] += mass[i] * (values[k] - density[i])
        density[i] = values[k]


@numba.njit(cache=True)
def add_entering(
    offsets: np.ndarray,
    columns: np.ndarray,
    incoming: np.ndarray,
    outgoing: np.ndarray,
    leaks: np.ndarray,
    flows: np.ndarray,
    holds: np.ndarray,
    density: np.ndarray,
    duration: float,
    entered: np.ndarray,
) -> None:
    """What gathers at a Dirichlet vertex leaves under the first label that holds it."""
    gathering, is_booked = np.zeros(len(density)), np.zeros(len(density), dtype=np.bool_)
    for k in range(leaks.shape[1]):
        i = leaks[0, k]
        inflow = flows[0, k] - flows[1, k] * density[i]
        entered[leaks[1, k]] += duration * inflow
        gathering[i] += inflow
    for k in range(holds.shape[1]):
        i = holds[0, k]
        if not is_booked[i]:
            is_booked[i] = True
            for edge in range(offsets[i], offsets[i + 1]):
                there = density[columns[edge]]
                gathering[i] += incoming[edge] * there - outgoing[edge] * density[i]
            entered[holds[1, k]] -= duration * gathering[i]
