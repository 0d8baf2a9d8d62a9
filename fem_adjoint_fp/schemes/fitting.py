"""Exponentially fitted rates (Scharfetter and Gummel, 1969; Xu and Zikatanov, 1999).

An edge of conductance k has the rate k P / (eᴾ - 1), where P is the integral of ε⁻¹ D_pH along it.
In a potential the Gibbs density is then exact at the vertices, over any barrier. But these rates
add P²/12 to the diffusion, which only a density that is as steep as P needs. So each cell blends
them with Galerkin's rates, by the steepness of a guiding density. That is the chain's one switch.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
import ufl
from firedrake import MeshGeometry
from ufl.core.expr import Expr

from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from ..discrete.sampling import at_point, cell_values, composite_rule, varies
from ..discrete.space import Integral
from .base import Problem

RESOLVED = 0.2  # the Péclet number at which fitting adds 0.3% to the diffusion: any density may
SLIGHT = 0.25  # the steepness up to which nothing is fitted: noise balances half the drift or less
_ALIGNED = 0.1  # cos² between a slope of u and the drift, below which u is only carried along
# A cell takes all of its fitted rates up to these values, and none from twice them.
_HOPELESS = 100  # a Péclet number against which no agent ever jumps, as across singular noise
_STIFF = 8  # their size over that of Galerkin's, where large ones of both signs would cancel
_VARYING = (
    0.5  # the change of ln ε, over P: Galerkin's rates keep the mean where the noise vanishes
)


def ramp(ratio: np.ndarray) -> np.ndarray:
    """0 up to 1, and 1 from 2 on."""
    return np.clip(ratio - 1, 0, 1)


def log_step(step: np.ndarray) -> np.ndarray:
    """Padé's form of ln(b / a) / 6, from (b - a) / (b + a).

    It levels off, since the logarithm itself would magnify the rounding at the foot of a density.
    """
    return step / (3 - step**2)


class Fitting:
    """The rates of both sides of the switch, from the assembled entries of each cell.

    Args:
        problem: What the scheme was given.
        galerkin: Of the adjoint's form, in the order of the pairs of `Edges`. They hold the drift.
        stiffness: Of its diffusion alone.
        samples: The values of `Quadrature.remainders`, if the data vary inside a cell.

    Attributes:
        entries, shares: The fitted entries of each cell, and how much of them it can take.
        weights, peclets: The size of each edge's conductance, and the P toward its start.
        squares: Σ weight P² at each vertex.
        resolved: The part of each vertex's steepness that no density needs to give.
        is_torn: Whether the rates follow the density anywhere.
    """

    def __init__(
        self,
        problem: Problem,
        galerkin: np.ndarray,
        stiffness: np.ndarray,
        samples: np.ndarray | None,
    ) -> None:
        self._edges, self._graph = problem.edges, (graph := problem.edges.graph)
        self.loops, dimension = graph.loops("schemes/fitting.c"), problem.edges.dimension
        self.pairs, self.galerkin = dimension * (dimension + 1), galerkin
        self.entries, self.shares = np.empty(len(galerkin)), np.empty(len(galerkin) // self.pairs)
        cells = len(self.shares), dimension, graph.pair_slots, galerkin, stiffness, samples
        self.fit = self.loops.bound("fit", *cells, _HOPELESS, _STIFF)
        weights, flows = np.zeros((2, graph.slots))
        self.fit(self.entries, self.shares, weights, flows, None)
        self.weights, self.peclets = graph.deliver(weights), graph.deliver(flows)
        self.peclets /= self.weights + np.finfo(float).tiny
        squares = self.weights * self.peclets**2
        self.squares = graph.row_sums(squares)
        self.blur = graph.row_sums(squares * self.peclets**2)
        # Rates that need not follow the density can be kept. A game's change in each step anyway.
        slight = 0 if problem.is_game else RESOLVED
        with np.errstate(all="ignore"):
            self.resolved = np.fmin(slight**2 * self.squares / self.blur, 1)
        self.is_torn = anywhere(graph.comm, self.resolved < 1)

    @cached_property
    def unfitted(self) -> np.ndarray:
        """1 on the edges around which no cell can be fitted."""
        return 1 - self._graph.collect_largest(self.shares, self.pairs)

    @cached_property
    def is_fitted(self) -> np.ndarray:
        """1 at the vertices all of whose edges can be."""
        return 1 - self._graph.row_maxima(self.unfitted)

    def blend(self, carried: np.ndarray | None = None) -> np.ndarray:
        """The incoming rates: Galerkin's as far as edges are `carried`, and else fitted."""
        rates = np.zeros(self._graph.slots)
        if carried is not None:
            carried = np.concatenate([carried, self._graph.fetch(carried)])
        self.blender()(carried, None, rates)
        return self._graph.deliver(rates)

    def blender(self) -> Callable[..., None]:
        """Cell by cell, since both kinds are consistent in each cell but not on each edge."""
        cells = len(self.shares), self.pairs, self._graph.pair_slots
        return self.loops.bound("blend", *cells, self.galerkin, self.entries, self.shares)

    @cached_property
    def balanced(self) -> np.ndarray:
        """Σ weight `log_step`² at each vertex, for a density in balance."""
        return self._graph.row_sums(self.weights * log_step(np.tanh(self.peclets / 2)) ** 2)

    def hold(self, density: np.ndarray, held: np.ndarray, changed: np.ndarray) -> None:
        """The switch, which rises to 1 as the density gets as steep as one in balance."""
        local = self._graph.halo.extend(density)
        self.loops.hold(self.weights, self.balanced, self.resolved, SLIGHT, local, held, changed)

    def held(self, density: np.ndarray) -> np.ndarray:
        """How far each vertex takes the fitted rates."""
        held, changed = np.zeros(len(density)), np.empty(len(density), dtype=bool)
        self.hold(density, held, changed)
        return held

    def governed(self, conductance: np.ndarray, rates: Rates, values: np.ndarray) -> np.ndarray:
        """The same for a value function, as far as noise and drift cancel along its slope."""
        held, local = np.empty(len(values)), self._graph.halo.extend(values)
        drift = self.weights, self.peclets, self.squares, self.resolved
        self.loops.govern(*drift, SLIGHT, _ALIGNED, conductance, rates.outgoing, local, held)
        return held

    def thin(self, conductance: np.ndarray) -> np.ndarray | None:
        """Drop the negative conductances of steep cells, and thin the others by as much.

        Fitted, they would take away more diffusion than there is. Returns the share that is kept.
        """
        graph = self._graph
        is_negative = conductance < -1e-12 * self.weights.max(initial=0)
        if not (self.is_torn and anywhere(graph.comm, is_negative)):
            return None
        steepest = graph.row_maxima(np.abs(self.peclets))
        kept = 1 - (conductance < 0) * ramp(-graph.least_of_ends(-steepest) / 2)
        spread = conductance * np.sum(self._edges.vectors**2, axis=1)
        with np.errstate(all="ignore"):
            thinning = np.fmin(np.abs(graph.row_sums(spread) / graph.row_sums(kept * spread)), 1)
        kept *= np.sqrt(graph.at_start(thinning) * graph.at_end(thinning))
        self.entries *= graph.spread(kept)[: len(self.entries)]
        return kept


class Quadrature:
    """The Péclet numbers of the edges (a, b > a) of each cell, by Gauss's two points on each."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._mesh = problem, problem.edges.mesh
        self._slope = problem.hamiltonian.gradient(ufl.grad(problem.u))
        self._corners = np.eye(problem.edges.dimension + 1)[:, 1:]
        self.is_needed = varies(self._slope, [problem.u, problem.rho]) or varies(problem.viscosity)

    @cached_property
    def peclets(self) -> Integral:
        """For a gradient. They are 0 where no cell could be fitted."""
        usable = [
            ufl.conditional(ufl.lt(abs(first + second), 4 * _HOPELESS), (first + second) / 2, 0)
            for _, first, second in self._at_gauss_points
        ]
        return cell_values(ufl.as_vector(usable), self._mesh)

    @cached_property
    def remainders(self) -> Integral:
        """A doubt of fitting, and then what each number has beyond that of the cell's mean data."""
        problem, points = self._problem, self._at_gauss_points
        weight = ufl.as_ufl(problem.edges.lumped_weight)
        slope, noise = (sum(self._at_corners(weight * part)) for part in self._data)
        mean = _force(slope, noise, self._mesh)
        numbers = [(first + second) / 2 for _, first, second in points]
        doubt = ufl.as_ufl(0.0)
        if varies(problem.viscosity):
            sizes = self._at_corners(_size(problem.viscosity, self._mesh))
            change = ufl.ln(reduce(ufl.max_value, sizes) / abs(reduce(ufl.min_value, sizes)))
            steepest = reduce(ufl.max_value, map(abs, numbers), RESOLVED / 2)
            doubt = ufl.max_value(0, change / steepest / _VARYING)
        rest = [P - ufl.dot(mean, along) for P, (along, _, _) in zip(numbers, points, strict=True)]
        return cell_values(ufl.as_vector([doubt, *rest]), self._mesh)

    @property
    def _data(self) -> tuple[Expr, Expr]:
        return self._slope, self._problem.viscosity

    @cached_property
    def _at_gauss_points(self) -> list[tuple[Expr, Expr, Expr]]:
        """Each edge of the reference cell, and the force along it at its two points."""
        force, found = _force(*self._data, self._mesh), []
        for first, second in combinations(self._corners, 2):
            along, points = ufl.as_vector((second - first).tolist()), composite_rule(1, 1)
            one, two = (at_point(force, self._mesh, point) for point in points @ [first, second])
            found.append((along, ufl.dot(one, along), ufl.dot(two, along)))
        return found

    def _at_corners(self, expression: Expr) -> list[Expr]:
        return [at_point(expression, self._mesh, corner) for corner in self._corners]


def _force(slope: Expr, viscosity: Expr, mesh: MeshGeometry) -> Expr:
    """-ε⁻¹ D_pH along the sides of the reference cell."""
    if not viscosity.ufl_shape:
        return -ufl.Jacobian(mesh).T * slope / viscosity
    return -ufl.inv(_in_cell(viscosity, mesh)) * (ufl.JacobianInverse(mesh) * slope)


def _size(viscosity: Expr, mesh: MeshGeometry) -> Expr:
    """It vanishes where the noise does in any direction."""
    return ufl.det(_in_cell(viscosity, mesh)) if viscosity.ufl_shape else viscosity


def _in_cell(viscosity: Expr, mesh: MeshGeometry) -> Expr:
    """A tensor on the reference cell, so on a surface its tangential part.

    A millionth of its trace is added, or rounding would decide the inverse of a singular one.
    """
    inverse, identity = ufl.JacobianInverse(mesh), ufl.Identity(viscosity.ufl_shape[0])
    return inverse * (viscosity + 1e-6 * ufl.tr(viscosity) * identity) * inverse.T
