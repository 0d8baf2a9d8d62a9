"""Exponentially fitted rates (Scharfetter and Gummel, 1969; Xu and Zikatanov, 1999).

An edge of conductance k has the rate k B(P), where B(z) = z / (eᶻ - 1) and P is the integral of
ε⁻¹ D_pH along it. In a potential the Gibbs density is then exact at the vertices, over any barrier.
Where the drift mostly turns or shears, no such balance exists, and Galerkin's rates stay.
"""

from functools import cached_property, reduce
from itertools import combinations

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..discrete import cells
from ..discrete.edges import Edges
from ..discrete.parallel import anywhere, total
from ..discrete.rates import Rates
from ..discrete.sampling import at_point, cell_values, composite_rule, varies
from ..discrete.space import Integral
from .base import Problem

# Each share falls from 1 to 0 between this value and twice it.
_TURNING = 0.5  # the curl of the drift, over its strain
_HOPELESS = 40  # a Péclet number at which e⁻ᴾ is lost to rounding
RESOLVED = 0.2  # one at which fitting adds 0.3% to the diffusion
_HARMFUL = 0.25  # the share of the diffusion that it takes away, on edges of negative conductance
# The net flux over the drift's, from which on a density counts as carried and not as balanced.
CARRIED = 0.35
STEADY = 0.25  # the change of a density, over that which its drift alone would make
_JUMP = 5  # the ratio of two neighbours' Péclet numbers from which the density is not smooth
FINITE = 1e100
# Toward a corner where the noise vanishes, the integral of ε⁻¹ diverges. Galerkin's rates keep the
# mean of the jumps there, so such a cell reports a turning that rules fitting out.
_VANISHING, _DEGENERATE = 1e-6, 1e200


class Fitting:
    """Call `refresh` with the entries of each cell, in the order of the pairs of `Edges`.

    Attributes:
        shares: How far each cell is fitted in `rates`.
        blurring: 1 in the cells whose fitting adds a noticeable diffusion.
        is_torn: Whether any such cell is fitted, so that the rates of order 2 follow the density.
    """

    _flow: np.ndarray | None

    def __init__(self, problem: Problem) -> None:
        self._edges = edges = problem.edges
        self._graph, self.pairs = edges.graph, _signed_pairs(edges.dimension)
        self._problem, self.loops = problem, self._graph.loops("schemes/fitting.c")
        viscosity, slope = problem.viscosity, problem.hamiltonian.gradient(ufl.grad(problem.u))
        is_number = isinstance(viscosity, Constant) and not viscosity.ufl_shape
        self._is_uniform = is_number and not edges.is_weighted and _is_uniform(slope, problem.u)

    def refresh(self, galerkin: np.ndarray, stiffness: np.ndarray, form: Rates) -> None:
        """`form` has the sums of the `galerkin` entries."""
        samples = self._from_entries(galerkin, stiffness) if self._is_uniform else self._samples()
        shape = -1, self.pairs.shape[1]
        self._galerkin, self._stiffness = galerkin.reshape(shape), stiffness.reshape(shape)
        self.peclets, resistances = np.split(samples[:, 1:], 2, axis=1)
        self._cells = len(samples), shape[1], self._graph.pair_slots
        self._entries = samples, galerkin, stiffness
        for name in ("unfitted", "flows", "convection"):
            vars(self).pop(name, None)
        self.conductance = self._graph.collect(stiffness)
        self.conductance *= -1
        steepest = np.empty(len(samples))
        self.loops.steepest(len(samples), shape[1], samples, steepest)
        with np.errstate(all="ignore"):
            self._straight, self._harmless = _fade(samples[:, 0] / _TURNING), np.ones(1)
            self.shares = np.nan_to_num(self._straight * _fade(steepest / _HOPELESS), copy=False)
            is_straight = anywhere(self._graph.comm, self._straight > 0)
            if is_straight and anywhere(self._graph.comm, self.conductance < 0):
                losses = resistances * self.peclets**2 / (12 + 2 * np.abs(self.peclets))
                self._harmless = np.nan_to_num(_fade(self._harm(losses) / _HARMFUL))
                self.shares *= self._harmless
        self.blurring = np.nan_to_num(1 - _fade(steepest / RESOLVED), copy=False)
        self._is_used = anywhere(self._graph.comm, self.shares > 0)
        self.rates, self._flow = self._blend(self.shares) if self._is_used else (form, None)
        self.is_torn = anywhere(self._graph.comm, self.shares * self.blurring > 0)
        if self.is_torn:
            self.blurring[self._beside_jumps(steepest)] = 0

    @cached_property
    def flows(self) -> np.ndarray:
        """The conductance times the Péclet number, for each pair of each cell."""
        with np.errstate(all="ignore"):
            flows = -self._stiffness * (self.peclets @ self.pairs)
        return np.where(np.isfinite(flows), flows, 0)

    @cached_property
    def convection(self) -> np.ndarray:
        return self._galerkin + self._stiffness

    def trusting(self, trust: np.ndarray) -> Rates:
        """Galerkin's rates as far as edges have `trust`, but where fitting costs no accuracy."""
        if not self.is_torn:
            return self.rates
        return self._blend(self.shares, np.concatenate([trust, self._graph.fetch(trust)]))[0]

    def sum_cells(
        self,
        shares: np.ndarray,
        flow: np.ndarray,
        rest: np.ndarray,
        trust: np.ndarray | None = None,
        wanted: np.ndarray | None = None,
    ) -> None:
        """Add each cell's fitted `flow`, and the `rest` of its convection, to the graph's slots."""
        order = 1 + np.abs(self.pairs).argmax(axis=0), self.pairs.sum(axis=0)
        given = *self._cells, *order, *self._entries, shares, self.blurring
        self.loops.blend(*given, trust, wanted, flow, rest)

    def net_share(self, density: np.ndarray) -> np.ndarray:
        """Each vertex's net flux over its drift's."""
        shares, local = np.empty(len(density)), self._graph.halo.extend(density)
        self.loops.net_share(self.rates.incoming, self.rates.outgoing, local, shares)
        return shares

    @cached_property
    def finite_peclets(self) -> Integral:
        numbers = self._numbers[1 : 1 + len(self.pairs)]
        finite = [ufl.conditional(ufl.lt(abs(number), FINITE), number, 0) for number in numbers]
        return cell_values(ufl.as_vector(finite), self._edges.mesh)

    def in_cells(self, edge_values: np.ndarray) -> np.ndarray:
        pairs = self._graph.spread(edge_values)[: self._edges.cell_pairs]
        return pairs.reshape(self._galerkin.shape)

    def everywhere(self) -> Rates:
        """Fitted in all cells, whatever the signs."""
        return self._blend(np.ones(len(self.shares)))[0]

    def reversible(self) -> Rates | None:
        """Fitted on all edges of positive conductance, and 0 on the others."""
        if anywhere(self._graph.comm, self._entries[0][:, 0] > _DEGENERATE / 2):
            return None
        flow, conductance = self._graph.collect(self.flows.ravel()), self.conductance
        is_kept = self._graph.reversed(conductance) + conductance > 0
        return Rates(self._graph, np.where(is_kept, np.abs(self._fitted(conductance, flow)), 0))

    def balanced(self) -> Rates | None:
        """For a gradient whose fitting would harm: rates that keep its balance on all edges.

        They drop the harmful negative conductances, and thin the others by as much. That costs some
        per cent of the speed on steep slopes, where Galerkin's rates would cost a factor.
        """
        graph, comm, conductance = self._graph, self._graph.comm, self.conductance
        is_gradient = total(comm, ~(self._straight > 0)) < 0.05 * total(comm, len(self._straight))
        if not is_gradient or not anywhere(comm, self._harmless < 1):
            return None
        kept = np.where(conductance < 0, 1 - self._around_edges(1 - self._harmless), 1)
        spread = conductance * np.sum(self._edges.vectors**2, axis=1)
        with np.errstate(all="ignore"):
            thinning = np.sqrt(
                np.fmin(np.abs(graph.row_sums(spread) / graph.row_sums(kept * spread)), 1)
            )
        kept *= graph.at_start(thinning) * graph.at_end(thinning)
        self.kept_in_balance = kept
        return Rates(graph, kept * self._fitted(conductance, graph.collect(self.flows.ravel())))

    def wrong_signs(self) -> np.ndarray:
        """The part of the monotone scheme's viscosity that a negative conductance calls for."""
        wrong, is_wrong = np.zeros(self._graph.size), self.conductance < 0
        negative = -self.conductance[is_wrong]
        flow = 0 * negative if self._flow is None else np.abs(self._flow[is_wrong])
        wrong[is_wrong] = self._fitted(negative, flow)
        return wrong

    def carried(self, density: np.ndarray | None) -> np.ndarray:
        """1 on edges where the drift carries `density`, and 0 where noise holds it in balance."""
        if density is None or not self.is_torn:
            return self.unfitted
        _, held, steady = self.balance(density)
        if steady is not None:
            held = np.maximum(held, self._graph.least_of_ends(steady))
        return 1 - (1 - self.unfitted) * held

    def balance(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Each vertex's net flux over its drift's, and how far that holds each edge in balance.

        On intervals fitted rates are exact for any steady flux, so also how steady each vertex is.
        """
        graph, rates = self._graph, self.rates
        ratio = self.net_share(density)
        held = _fade(graph.least_of_ends(ratio) / CARRIED)
        if self._edges.dimension > 1:
            return ratio, held, None
        rises = np.abs(graph.at_end(density) - graph.at_start(density))
        moving = graph.row_sums(np.abs(rates.incoming - rates.outgoing) * rises) / 2
        change = np.abs(rates.net_inflow(density))
        change, moving = map(graph.with_neighbours, (change, moving))
        with np.errstate(all="ignore"):
            return ratio, held, _fade(np.fmin(change / moving / STEADY, 2))

    @cached_property
    def unfitted(self) -> np.ndarray:
        if not self._is_used:
            return np.broadcast_to(1.0, self._graph.size)
        return 1 - self._around_edges(self.shares)

    @cached_property
    def _numbers(self) -> list[Expr]:
        return _cell_numbers(self._problem)

    @cached_property
    def _samples(self) -> Integral:
        return cell_values(ufl.as_vector(self._numbers), self._edges.mesh)

    def _from_entries(self, galerkin: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The same with no form: Galerkin's entries show a drift that is constant in each cell."""
        edges = self._edges
        samples = np.zeros((edges.cell_pairs // self.pairs.shape[1], self.pairs.shape[1] + 1))
        nodes, points = cells.corner_table(edges.mesh)
        shape = len(samples), edges.dimension, edges.mesh.geometric_dimension
        geometry = nodes, points, cells.measure_cells(edges.mesh)
        viscosity = float(self._problem.viscosity)
        self.loops.read_entries(*shape, *geometry, galerkin, stiffness, viscosity, samples)
        return samples

    def _around_edges(self, in_cells: np.ndarray) -> np.ndarray:
        """The largest value of the cells around each edge."""
        return self._graph.collect_largest(in_cells, self.pairs.shape[1])

    def _at_corners(self, at_vertices: np.ndarray) -> np.ndarray:
        """The largest value at the vertices of each cell."""
        corners = self.in_cells(self._graph.at_start(at_vertices)).T[:: self._edges.dimension]
        return reduce(np.maximum, corners)

    def _harm(self, losses: np.ndarray) -> np.ndarray:
        """The share of the diffusion that fitting takes away, along the negative conductances."""
        graph, negative = self._graph, np.maximum(-self.conductance, 0)
        on_edges = graph.collect_largest((np.fmin(losses, 1e200) @ np.abs(self.pairs)).ravel())
        return self._at_corners(graph.row_sums(negative * on_edges) / (2 * self._edges.mass))

    def _beside_jumps(self, peclets: np.ndarray) -> np.ndarray:
        """Marks the cells that are far steeper than a neighbour, as a membrane is."""
        flatness = self._around_edges(np.nan_to_num(1 / (peclets + 1e-100)))
        with np.errstate(all="ignore"):
            return peclets * self._at_corners(self._graph.row_maxima(flatness)) > _JUMP

    def _blend(
        self, shares: np.ndarray, trust: np.ndarray | None = None
    ) -> tuple[Rates, np.ndarray]:
        """Cell by cell, since both kinds are consistent in each cell but not on each edge."""
        graph = self._graph
        flow, rest = np.zeros(graph.slots), np.zeros(graph.slots)
        self.sum_cells(shares, flow, rest, trust)
        flow, rates = graph.deliver(flow), graph.deliver(rest)
        rates += self._fitted(self.conductance, flow)
        return Rates(graph, rates), flow

    def _fitted(self, conductances: np.ndarray, flows: np.ndarray) -> np.ndarray:
        rates = np.empty(len(flows))
        self.loops.fit(len(rates), conductances, flows, rates)
        return rates


def _fade(ratio: np.ndarray) -> np.ndarray:
    return np.clip(2 - ratio, 0, 1)


def _signed_pairs(dimension: int) -> np.ndarray:
    """Takes values on the edges (i, j > i) of a cell to all its directed edges."""
    directed = [(i, j) for i, ends in enumerate(cells.edge_ends(dimension)) for j in ends]
    return np.array(
        [
            [(pair == edge) - (pair == edge[::-1]) * 1.0 for pair in directed]
            for edge in combinations(range(dimension + 1), 2)
        ]
    )


def _is_uniform(expression: Expr, u: Function) -> bool:
    """Whether it is constant in each cell. It may hold the gradient of `u`."""
    for node in unique_pre_traversal(expression):
        is_slope = isinstance(node, ufl.classes.Grad)
        for part in node.ufl_operands:
            is_plain = not isinstance(part, ufl.classes.Terminal) or is_cellwise_constant(part)
            if not (is_plain or is_slope and part is u):
                return False
    return bool(expression.ufl_operands) or is_cellwise_constant(expression)


def _cell_numbers(problem: Problem) -> list[Expr]:
    """How much the drift turns; then each edge's Péclet number, and then its e·ε⁻¹e."""
    edges, viscosity = problem.edges, problem.viscosity
    mesh, dimension = edges.mesh, edges.dimension
    slope = problem.hamiltonian.gradient(ufl.grad(problem.u))
    size, resistance = viscosity, ufl.as_ufl(1.0)
    if viscosity.ufl_shape:
        size, axes = ufl.tr(viscosity), viscosity.ufl_shape[0]
        resistance = ufl.inv(viscosity / size + 1e-12 * ufl.Identity(axes))
    jacobian = ufl.Jacobian(mesh)
    force = jacobian.T * (resistance * slope) / size
    metric = jacobian.T * (resistance * jacobian) / size
    corners, gauss = np.eye(dimension + 1)[:, 1:], composite_rule(1, 1)
    points, forces, peclets, resistances = [], [], [], []
    for ends in map(list, combinations(range(dimension + 1), 2)):
        points += list(gauss @ corners[ends])
        forces += [at_point(force, mesh, point) for point in points[-2:]]
        along = ufl.as_vector((corners[ends[1]] - corners[ends[0]]).tolist())
        peclet = ufl.dot(forces[-1] + forces[-2], along) / 2
        if varies(size):
            peclet *= _steep_noise(*(at_point(size, mesh, corner) for corner in corners[ends]))
        peclets.append(peclet)
        resistances.append(ufl.dot(along, metric * along))
    is_plain = dimension == 1 or not varies(force, [problem.u])
    turning = 0 if is_plain else _turning(edges, np.array(points), forces)
    if varies(viscosity):
        turning = ufl.conditional(_vanishes_at_a_corner(viscosity, mesh), _DEGENERATE, turning)
    return [turning, *peclets, *resistances]


def _vanishes_at_a_corner(viscosity: Expr, mesh: MeshGeometry) -> Expr:
    """Wholly, or in a direction in which it does not vanish at another corner."""

    def extremes(measure: Expr) -> tuple[Expr, Expr]:
        corners = np.eye(mesh.topological_dimension + 1)[:, 1:]
        values = [at_point(measure, mesh, corner) for corner in corners]
        return reduce(ufl.min_value, values), reduce(ufl.max_value, values)

    least, most = extremes(ufl.tr(viscosity) if viscosity.ufl_shape else viscosity)
    wholly = ufl.lt(least, _VANISHING * most)
    if not viscosity.ufl_shape:
        return wholly
    least, most = extremes(ufl.det(viscosity / ufl.tr(viscosity)))
    return ufl.Or(wholly, ufl.And(ufl.lt(least, _VANISHING * most), ufl.gt(most, 1e-9)))


def _steep_noise(first: Expr, second: Expr) -> Expr:
    """The mean of 1/ε along an edge on which ε is linear, over that by Gauss's two points."""
    ratio = first / second
    by_gauss = 3 * (1 + ratio) / (1 + 4 * ratio + ratio**2)
    is_steep = ufl.And(ufl.gt(abs(ufl.ln(ratio)), 1e-3), ufl.lt(abs(ufl.ln(ratio)), 20))
    return ufl.conditional(is_steep, ufl.ln(ratio) / (ratio - 1) / by_gauss, 1)


def _turning(edges: Edges, points: np.ndarray, forces: list[Expr]) -> Expr:
    """The norm of the skew part of the force's gradient, over that of its symmetric part."""
    fit = np.linalg.pinv(points - points.mean(axis=0))
    columns = [
        sum(float(weight) * force for weight, force in zip(row, forces, strict=True)) for row in fit
    ]
    gradient, inverse = ufl.as_tensor(columns), ufl.JacobianInverse(edges.mesh)
    metric = inverse * inverse.T
    skew, strain = metric * ufl.skew(gradient), metric * ufl.sym(gradient)
    rounding = 1e-18 * ufl.dot(forces[0], forces[0]) * ufl.tr(metric) ** 2 + 1e-300
    return ufl.sqrt(abs(ufl.tr(skew * skew)) / (abs(ufl.tr(strain * strain)) + rounding))
