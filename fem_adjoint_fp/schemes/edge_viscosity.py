"""The Galerkin form plus the least edge viscosity that makes it monotone.

This is the discrete upwinding of Kuzmin and Turek (2002), applied to the linearized generator.
A viscosity that is frozen at u does not make the equation of u itself monotone. So a frozen term,
which no density feels, gives the form the value of Godunov's scheme.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import cells
from ..discrete.edges import Collector, Stiffness
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates, Split
from ..discrete.resolution import warn_of_accuracy
from ..discrete.sensitivity import Sensitivity
from ..discrete.watch import Watch
from .base import Discretization, Problem, Scheme, ValueOperator
from .edge_transpose import RatesTranspose
from .fitting import Fitting
from .following import Following
from .godunov.value_operator import Godunov

# The speed of the free space below max_density is 0/0 there. Stay this far away, and make up
# for it with a margin.
_JAM_GAP = 1e-7
_JAM_MARGIN = 1.001
_NOTICEABLE = 0.05


class EdgeViscosity(Scheme):
    """The default scheme: for any Hamiltonian and viscosity, on any simplex mesh; of second order.

    It adds max(0, a_ij, a_ji) (u_i - u_j) on each edge, where a is the Galerkin linearization,
    with exponentially fitted rates where noise may balance the drift.
    The value function follows Godunov's numerical Hamiltonian.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: cos(p[0]), scheme=fp.EdgeViscosity())
    """

    order = 2
    imposes_constraints = takes_weight = True

    def discretize(self, problem: Problem) -> Discretization:
        return _EdgeViscosity(problem)


class _EdgeViscosity(Discretization):
    has_gradient, _is_checked = True, False
    _probed_viscosity: np.ndarray | float = 0.0
    _wrong_signs: np.ndarray | None = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.galerkin_form(problem.hamiltonian(ufl.grad(problem.u))))
        probes = self._probes()
        self.probed_entries = self._largest_entries(probes) if probes else None

    def assembler(self, adjoint: ufl.Form) -> Callable[[], np.ndarray]:
        self.galerkin = self.edges.assembler(-adjoint)
        return self.galerkin

    def monotone(self, rates: Rates) -> Rates:
        if self.fitting is not None:
            self.fitting.refresh(self.galerkin.pairs, self._stiffness_pairs(), rates)
            rates = self.fitting.rates
        # The maximum is taken for each assembled edge. Cell by cell it would spoil diffusion
        # wherever an angle is obtuse.
        if self.probed_entries is not None:
            entries = self.probed_entries()
            self._probed_viscosity = np.maximum(entries, rates.graph.reversed(entries))
        return rates.plus(self._added_viscosity(rates))

    def accurate(self, rates: Rates, monotone: Rates, trust: np.ndarray) -> Rates:
        kept = self._excess(rates, monotone)
        kept *= 1 - trust
        kept += rates.graph.reversed(kept)
        kept /= 2
        return (rates if self.fitting is None else self.fitting.trusting(trust)).plus(kept)

    def antidiffusion(
        self, rates: Rates, monotone: Rates, trust: np.ndarray
    ) -> Callable[[np.ndarray], Split]:
        fitting, graph = self.fitting, rates.graph
        if fitting is not None and fitting.is_torn and not self.is_torn:
            return super().antidiffusion(rates, monotone, trust)
        excess = self._excess(rates, monotone)
        excess += graph.reversed(excess)
        excess /= 2
        if fitting is not None:
            if self.is_torn:
                return Following(fitting, graph, excess, trust)
            rates = fitting.rates
        excess *= 1 - trust * (1 if fitting is None else fitting.unfitted)
        excess -= self._added_viscosity(rates)
        split = Split.of(monotone, Rates(graph, excess, excess))
        return lambda _: split

    @property
    def is_torn(self) -> bool:
        return self.edges.dimension > 1 and self.fitting is not None and self.fitting.is_torn

    def transpose(self, rates: Rates, to: Sensitivity) -> RatesTranspose:
        return RatesTranspose(self, rates, to)

    def fitted(self) -> Rates | None:
        return None if self.fitting is None else self.fitting.everywhere()

    def viscosities(self, rates: Rates) -> tuple[np.ndarray, np.ndarray | float]:
        """What makes `rates` monotone, and what the waves ask for."""
        own = np.minimum(rates.incoming, rates.outgoing)
        return np.maximum(np.negative(own, out=own), 0, out=own), self._probed_viscosity

    def repair(self) -> np.ndarray:
        """The viscosity that mends the diffusion's signs."""
        return self._diffusion_entries() if self.fitting is None else self.fitting.wrong_signs()

    @property
    def stiffness(self) -> Collector:
        """Its `pairs` are current once the rates are."""
        return self._stiffness[0]

    def carried(self, density: np.ndarray | None) -> np.ndarray | None:
        return None if self.fitting is None else self.fitting.carried(density)

    def reversible(self) -> Rates | None:
        return None if self.fitting is None else self.fitting.reversible()

    def balanced(self) -> Rates | None:
        return None if self.fitting is None else self.fitting.balanced()

    def check_order(self, order: int) -> None:
        if order == 2 or self._is_checked or isinstance(self.problem.viscosity, ufl.classes.Zero):
            return
        self._is_checked, edges = True, self.edges
        repair = self._diffusion_entries()
        if not anywhere(edges.comm, repair > 0):
            return
        true, added = (
            edges.comm.allreduce(edges.vectors.T * weights @ edges.vectors)
            for weights in (-self.stiffness(), repair)
        )
        floor = 1e-9 * np.trace(true) * np.eye(len(true))
        if np.linalg.eigvalsh(added - _NOTICEABLE * true - floor)[-1] > 0:
            warn_of_accuracy(
                f"order=1 adds over {_NOTICEABLE:.0%} to this noise in some direction, however "
                "fine the mesh, since its edges do not suit it; use order=2"
            )

    def value_operator(self, order: int) -> ValueOperator | None:
        problem = self.problem
        is_plain = problem.constrained is None and problem.open is None
        if order == 1 and is_plain and problem.hamiltonian.is_linear:
            return None  # The jumps do not depend on u, so the form is monotone as it is.
        return Godunov(problem)

    @cached_property
    def fitting(self) -> Fitting | None:
        """Waves, and a game's Newton iteration, need the added rates to be symmetric."""
        problem = self.problem
        parts = problem.viscosity, problem.hamiltonian.gradient(ufl.grad(problem.u))
        if any(isinstance(part, ufl.classes.Zero) for part in parts):
            return None
        return None if problem.is_game or self.probed_entries else Fitting(problem)

    def _probes(self) -> list[Expr]:
        """The speeds of waves, which the viscosity must also bound."""
        problem, hamiltonian = self.problem, self.problem.hamiltonian
        p = ufl.grad(problem.u)
        probes = []
        if hamiltonian.depends_on_density:
            rho, drift = problem.rho, hamiltonian.gradient(p)
            probes.append(
                drift + ufl.algorithms.expand_derivatives(ufl.derivative(drift, rho, rho))
            )
            if problem.max_density is not None:
                # Free space moves against the agents. While it stays positive, ρ stays in range.
                near = ufl.min_value(rho, (1 - _JAM_GAP) * problem.max_density)
                flux = near * ufl.replace(drift, {rho: near})
                probes.append(-_JAM_MARGIN * flux / (problem.max_density - near))
        return probes

    def _largest_entries(self, probes: list[Expr]) -> Collector:
        """Assembles a bound on the Galerkin entries that any of the probes would give."""
        terms = []
        for j, hat_gradient in enumerate(cells.hat_gradients(self.edges.mesh)):
            transport = ufl.dot(probes[0], hat_gradient)
            for probe in probes[1:]:
                transport = ufl.max_value(transport, ufl.dot(probe, hat_gradient))
            v = self.edges.entry_selector(j)
            terms.append(
                transport * v + ufl.dot(self.problem.viscosity * hat_gradient, ufl.grad(v))
            )
        return self.edges.collector(sum(terms) * self.edges.dx)

    def _added_viscosity(self, rates: Rates) -> np.ndarray:
        own, probed = self.viscosities(rates)
        return np.maximum(own, probed, out=own)

    def _excess(self, rates: Rates, monotone: Rates) -> np.ndarray:
        """The added viscosity, but for that which repairs the diffusion: it is no small error."""
        excess = monotone.outgoing - (self.fitting.rates if self.fitting else rates).outgoing
        excess -= self.repair()
        return np.maximum(excess, 0, out=excess)

    def _stiffness_pairs(self) -> np.ndarray:
        stiffness, watch = self._stiffness
        if watch.on_change(stiffness.assemble):
            self._wrong_signs = None
        return stiffness.pairs

    def _diffusion_entries(self) -> np.ndarray:
        """The positive part of the stiffness matrix."""
        pairs = self._stiffness_pairs()
        if self._wrong_signs is None:
            self._wrong_signs = np.maximum(self.edges.graph.collect(pairs), 0)
        return self._wrong_signs

    @cached_property
    def _stiffness(self) -> tuple[Collector, Watch]:
        viscosity = self.problem.viscosity
        return Stiffness(self.edges, viscosity), Watch(self.edges.comm, viscosity)
