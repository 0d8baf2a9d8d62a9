"""A density that is gathered at one point."""

from numbers import Real
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space

from .discrete.cells import cell_corners
from .discrete.space import cell_vertices, lumped_mass, require_p1, vertex_integral
from .weight import checked_weight

SLACK = 1e-6  # of a cell, by which a point on the boundary may lie outside
SAG = 0.25  # of a cell, by which a point may lie off a mesh that stands for a curved surface


def point_mass(V: Space, point: Any, mass: float = 1, *, weight: Any = 1) -> Function:
    """A density on the vertices of the cell around `point`, whose mean is that point.

    Args:
        V: A P1 space.
        point: Its coordinates, or a number on an interval.
        mass: The density's integral.
        weight: That of the `Generator`, if it has one. Its own `point_mass` needs none.

    Raises:
        ValueError: The point lies outside the mesh.

    Examples:
        >>> print(round(assemble(x * fp.point_mass(V, 0.333) * dx), 12))
        0.333
    """
    require_p1(V)
    checked = checked_weight(weight, V)
    volumes = lumped_mass(V) if checked is None else vertex_integral(checked.lumped, V)()
    return gathered(V, point, mass, volumes)


def gathered(V: Space, point: Any, mass: float, volumes: np.ndarray) -> Function:
    """The density that has `mass` at `point`, where the vertices weigh `volumes`."""
    if not isinstance(mass, Real) or not 0 <= float(mass) < np.inf:
        raise ValueError(f"mass must be a number that is not negative, not {mass!r}")
    rho = Function(V, name="density")
    rho.dat.data_wo[:] = mass * point_shares(V, point) / volumes
    return rho


def point_shares(V: Space, point: Any) -> np.ndarray:
    """The value of each owned vertex's hat function at `point`."""
    mesh = V.mesh()
    try:
        where = np.array(point, dtype=float).reshape(mesh.geometric_dimension)
    except (TypeError, ValueError):
        raise ValueError(
            f"a point of this mesh is {mesh.geometric_dimension} numbers, not {point!r}"
        ) from None
    corners, numbers = cell_corners(mesh), cell_vertices(V)
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    near = np.flatnonzero(np.linalg.norm(corners[:, 0] - where, axis=1) <= 2 * sizes)
    is_flat = mesh.topological_dimension == mesh.geometric_dimension
    candidates = []
    for cell in near:
        sides = (corners[cell, 1:] - corners[cell, 0]).T
        local = np.linalg.lstsq(sides, where - corners[cell, 0])[0]
        hats = np.maximum([1 - local.sum(), *local], 0)
        hats /= hats.sum()
        distance = np.linalg.norm(hats @ corners[cell] - where)
        if distance <= (SLACK if is_flat else SAG) * sizes[cell]:
            candidates.append((distance, numbers[cell].tolist(), hats.tolist()))
    if not (candidates := mesh.comm.allreduce(candidates)):
        raise ValueError(f"the point {point!r} lies outside the mesh")
    _, vertices, values = min(candidates)
    shares, owned = (
        np.zeros(V.dof_dset.size),
        np.array(vertices) - V.dof_dset.layout_vec.owner_range[0],
    )
    is_mine = (owned >= 0) & (owned < len(shares))
    np.add.at(shares, owned[is_mine], np.array(values)[is_mine])
    return shares
