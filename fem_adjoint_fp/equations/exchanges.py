"""The fluxes and the Dirichlet values of a density as flat tables, for compiled code."""

from collections.abc import Callable, Sequence
from operator import is_
from typing import Any

import numpy as np

from ..discrete.rates import Rates
from .dirichlet import Dirichlet
from .fluxes import Fluxes


class Exchanges:
    """A column for each vertex of each flux and condition. Re-entries count as no flux.

    Attributes:
        tables: The leaks, their flows and the holds, as `add_entering` takes them.
        values: Those given at each of the holds.
        gain: The sum of the gains at each vertex.
    """

    def __init__(self, fluxes: Fluxes, conditions: Sequence[Dirichlet], labels: list[Any]) -> None:
        self._fluxes, self._conditions, self._count = fluxes, conditions, len(labels)
        self._read = self._data()
        leaks, holds = _places(fluxes, labels), _places(conditions, labels)
        self.gain = fluxes.gain()
        # What gathers at a Dirichlet vertex leaves under the first label that holds it.
        held, firsts = np.unique(holds[0], return_index=True)
        way_out = np.full(len(self.gain), -1, dtype=np.int32)
        way_out[held] = holds[2, firsts] = holds[1, firsts]
        leaks[2] = way_out[leaks[0]]
        flows = np.hstack([np.empty((2, 0)), *([flux.gain, flux.loss] for flux in fluxes)])
        self.tables = leaks.shape[1], leaks, flows, holds.shape[1], holds
        self._bound: tuple[Rates, Callable[..., None]] | None = None
        self.values = np.hstack([np.empty(0), *(bc.values for bc in conditions)])

    @property
    def is_current(self) -> bool:
        """Data that change get a new array."""
        return all(map(is_, self._read, self._data()))

    def entering(self, rates: Rates, density: np.ndarray) -> np.ndarray:
        """The rate at which mass enters on this rank, for each label."""
        graph, entering = rates.graph, np.zeros(self._count)
        if self._bound is None or self._bound[0] is not rates:
            loops, jumps = graph.loops("equations/exchanges.c"), (rates.incoming, rates.outgoing)
            self._bound = rates, loops.bound("add_entering", *jumps, *self.tables)
        self._bound[1](graph.halo.extend(density), 1.0, entering)
        return entering

    def _data(self) -> list[np.ndarray]:
        data = [bc.values for bc in self._conditions]
        for flux in self._fluxes:
            data += flux.gain, flux.loss
        return data


def _places(exchanges: Sequence[Any], labels: list[Any]) -> np.ndarray:
    parts = [np.broadcast_arrays(item.vertices, labels.index(item.label), -1) for item in exchanges]
    return np.hstack([np.empty((3, 0), dtype=int), *parts]).astype(np.int32)
