"""Where noise governs a value function, it takes the rates of the chain."""

import numpy as np

from ...discrete.rates import Rates
from ...discrete.sensitivity import Sensitivity
from ...errors import UndefinedHamiltonian
from ..operator import Operator


class Balance:
    """What the chain of agents who do not steer has beyond Galerkin's form.

    Attributes:
        extra: Those outgoing rates per unit mass.
        frequency: A bound on the rate at which that chain leaves each vertex.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._graph, self._mass = operator.edges.graph, operator.edges.mass
        self._assembled: Rates | None = None

    def governed(self, values: np.ndarray) -> np.ndarray | None:
        """The chain's switch at each vertex, for these `values` of u. None if nothing is fitted."""
        operator, scheme = self._operator, self._operator.discretization
        try:
            operator.refresh()
        except UndefinedHamiltonian:  # Nobody can rest, as where H = -√p.
            return None
        if self._assembled is not operator.form_rates:
            self._assembled, self._rates = operator.form_rates, scheme.balanced_rates()
            if self._rates is not None:
                extra = self._rates.outgoing - operator.form_rates.outgoing
                self.extra = extra / self._graph.at_start(self._mass)
                self.frequency = self._graph.row_sums(np.maximum(self._rates.outgoing, 0))
                self.frequency /= self._mass
        return None if self._rates is None else scheme.governed(values)

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> None:
        """Pull back a cotangent of `extra`."""
        if any(map(to.reads, self._operator.data)):
            of_incoming = self._graph.reversed(cotangent / self._graph.at_start(self._mass))
            with self._operator.transposed(to) as transpose:
                transpose.balanced(of_incoming)
                transpose.form(-of_incoming)
