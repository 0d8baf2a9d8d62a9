"""Exponentially fitted rates (Scharfetter and Gummel, 1969; Xu and Zikatanov, 1999).

An edge of conductance k has the rate k B(P), where B(z) = z / (eᶻ - 1) and P is the integral of
ε⁻¹ D_pH along it. In a potential the Gibbs density is then exact at the vertices, over any barrier.
Where the drift mostly turns or shears, no such balance exists, and Galerkin's rates stay.
"""

from functools import cached_property
from itertools import combinations

import numba
import numpy as np
import ufl
from ufl.core.expr import Expr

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


class Fitting:
    """Call `refresh` with the entries of each cell, in the order of the pairs of `Edges`.

    Attributes:
        shares: How far each cell is fitted in `rates`.
        blurring: 1 in the cells whose fitting adds a noticeable diffusion.
        is_torn: Whether any such cell is fitted, so that the rates of order 2 follow the density.
    """

    def __init__(self, problem: Problem) -> None:
        self._edges = edges = problem.edges
        self._graph, self.pairs = edges.graph, _signed_pairs(edges.dimension)
        self._numbers = _cell_numbers(problem)
        self._samples = cell_values(ufl.as_vector(self._numbers), edges.mesh)

    def refresh(self, galerkin: np.ndarray, stiffness: np.ndarray) -> None:
        shape, samples = (-1, self.pairs.shape[1]), self._samples()
        peclets, resistances = np.split(samples[:, 1:], 2, axis=1)
        self.peclets, conductances = peclets, -stiffness.reshape(shape)
        self.conductance = self._graph.collect(conductances.ravel())
        self.convection = galerkin.reshape(shape) - conductances
        with np.errstate(all="ignore"):
            self.flows = conductances * (peclets @ self.pairs)
            steepest = np.abs(peclets).max(axis=1, initial=0)
            self._straight, self._harmless = _fade(samples[:, 0] / _TURNING), np.ones_like(steepest)
            if anywhere(self._graph.comm, self.conductance < 0):
                losses = resistances * peclets**2 / (12 + 2 * np.abs(peclets))
                self._harmless = np.nan_to_num(_fade(self._harm(losses) / _HARMFUL))
        self.shares = np.nan_to_num(self._straight * self._harmless * _fade(steepest / _HOPELESS))
        self.blurring = np.nan_to_num(1 - _fade(steepest / RESOLVED))
        self.flows[~np.isfinite(self.flows)] = 0
        self.rates, self._flow = self._blend(self.shares)
        self.is_torn = anywhere(self._graph.comm, self.shares * self.blurring > 0)
        if self.is_torn:
            self.blurring[self._beside_jumps(steepest)] = 0
        self.__dict__.pop("unfitted", None)

    def trusting(self, trust: np.ndarray) -> Rates:
        """Galerkin's rates as far as edges have `trust`, but where fitting costs no accuracy."""
        if not self.is_torn:
            return self.rates
        trusted = self.in_cells(trust).mean(axis=1)
        return self._blend(self.shares * (1 - self.blurring * trusted))[0]

    @cached_property
    def finite_peclets(self) -> Integral:
        numbers = self._numbers[1 : 1 + len(self.pairs)]
        finite = [ufl.conditional(ufl.lt(abs(number), FINITE), number, 0) for number in numbers]
        return cell_values(ufl.as_vector(finite), self._edges.mesh)

    def in_cells(self, edge_values: np.ndarray) -> np.ndarray:
        pairs = self._graph.spread(edge_values)[: self._edges.cell_pairs]
        return pairs.reshape(self.flows.shape)

    def everywhere(self) -> Rates:
        """Fitted in all cells, whatever the signs."""
        return self._blend(np.ones(len(self.flows)))[0]

    def reversible(self) -> Rates:
        """Fitted on all edges of positive conductance, and 0 on the others."""
        flow, conductance = self._graph.collect(self.flows.ravel()), self.conductance
        is_kept = self._graph.reversed(conductance) + conductance > 0
        return Rates(self._graph, np.where(is_kept, np.abs(_fitted(conductance, flow)), 0))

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
        return Rates(graph, kept * _fitted(conductance, graph.collect(self.flows.ravel())))

    def wrong_signs(self) -> np.ndarray:
        """The part of the monotone scheme's viscosity that a negative conductance calls for."""
        negative = np.maximum(-self.conductance, 0)
        return np.where(negative > 0, _fitted(negative, np.abs(self._flow)), 0)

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
        local = graph.halo.extend(density)
        ratio = _net_share(graph.offsets, graph.columns, rates.incoming, rates.outgoing, local)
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
        return 1 - self._around_edges(self.shares)

    def _around_edges(self, in_cells: np.ndarray) -> np.ndarray:
        """The largest value of the cells around each edge."""
        return self._graph.collect_largest(np.repeat(in_cells, self.pairs.shape[1]))

    def _at_corners(self, at_vertices: np.ndarray) -> np.ndarray:
        """The largest value at the vertices of each cell."""
        return self.in_cells(self._graph.at_start(at_vertices)).max(axis=1, initial=0)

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

    def _blend(self, shares: np.ndarray) -> tuple[Rates, np.ndarray]:
        """Cell by cell, since both kinds are consistent in each cell but not on each edge."""
        graph = self._graph
        flow = graph.collect((shares[:, None] * self.flows).ravel())
        rest = graph.collect(((1 - shares[:, None]) * self.convection).ravel())
        return Rates(graph, rest + _fitted(self.conductance, flow)), flow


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
    return [0 if is_plain else _turning(edges, np.array(points), forces), *peclets, *resistances]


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


@numba.njit(cache=True, error_model="numpy")
def _fitted(conductances: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """k B(-P), for the flow kP."""
    rates = np.empty_like(flows)
    for edge, flow in enumerate(flows):
        peclet = flow / conductances[edge]
        rates[edge] = -flow / np.expm1(-peclet) if abs(peclet) > 1e-100 else conductances[edge]
    return rates


@numba.njit(cache=True, error_model="numpy")
def _net_share(
    offsets: np.ndarray,
    columns: np.ndarray,
    incoming: np.ndarray,
    outgoing: np.ndarray,
    density: np.ndarray,
) -> np.ndarray:
    shares = np.empty(len(offsets) - 1)
    for i in range(len(shares)):
        net = drift = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            there = density[columns[k]]
            net += abs(incoming[k] * there - outgoing[k] * density[i])
            drift += abs(incoming[k] - outgoing[k]) * min(there, density[i])
        shares[i] = net / drift if net < drift else 1.0
    return shares
