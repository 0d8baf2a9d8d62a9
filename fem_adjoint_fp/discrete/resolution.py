"""Noticing data that vary between the vertices in a way that the mesh cannot see."""

import warnings
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack

import numpy as np
import ufl
from firedrake import MeshGeometry
from ufl.core.expr import Expr

from .cells import cell_corners
from .parallel import largest, total
from .sampling import Probe, composite_rule, inside_cells, is_polynomial, may_jump

# Enough to see a layer of a twentieth of a triangle, and few enough for a fraction of a second.
_POINTS_IN_A_CELL, _POINTS_IN_ALL = 256, 4e6
_STRAY = 1.25  # the factor by which a value inside a cell may leave the range of its corners
# Shares of the coefficient's integral. Along a curved border the errors of the cells cancel.
_NET_ERROR, _GROSS_ERROR = 0.02, 0.1
NOTICEABLE = 0.05  # the relative error from which an answer is warned of


class AccuracyWarning(UserWarning):
    """The result may be far off, for the reason given: as a rule, the mesh is too coarse.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as seen:
        ...     _ = fp.Generator(V, lambda x, p: p[0], conditional(abs(x - 0.51) < 1e-3, 1e-6, 1))
        >>> seen[0].category is fp.AccuracyWarning
        True
    """


def warn_of_accuracy(message: str) -> None:
    """At the caller's own line, since Python shows a warning only once for each line."""
    package = __name__.partition(".")[0]
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    inside = takewhile(lambda name: name.partition(".")[0] in (package, "contextlib"), names)
    warnings.warn(message, AccuracyWarning, stacklevel=1 + len(list(inside)))


class WarnOnce:
    """Says that the mesh cannot see the data called `name`, in the cell with the largest fault."""

    def __init__(self, mesh: MeshGeometry, name: str) -> None:
        self._mesh, self._name, self._is_done = mesh, name, False

    def __call__(self, faults: np.ndarray) -> None:
        if self._is_done:
            return
        self._is_done = True
        centres = cell_corners(self._mesh).mean(axis=1)
        mine = (faults.max(), centres[faults.argmax()].tolist()) if len(faults) else (0, [])
        fault, centre = max(self._mesh.comm.allgather(mine))
        place = f"near x = ({', '.join(f'{part:.4g}' for part in centre)})"
        problem = (
            f"it varies within a cell {place}" if fault else "a factor of it is 0 wherever read"
        )
        warn_of_accuracy(
            f"the mesh cannot see the {self._name}: {problem}; refine the mesh there, or let the "
            "sides of its cells follow the jumps"
        )


def sampling_divisions(mesh: MeshGeometry, dimension: int) -> int:
    """Of a cell's side, for a look at data that is cheap beside a run."""
    points = min(_POINTS_IN_A_CELL, _POINTS_IN_ALL / total(mesh.comm, mesh.cell_set.size))
    return max(2, 2 ** int(np.log2(points / (dimension + 1)) / dimension))


def warn_if_unseen(size: Expr, mesh: MeshGeometry, name: str, may_block: bool = False) -> None:
    """Compare a coefficient's `size` inside the cells with that at their corners.

    Where a small value `may_block` the flow, its inverse is compared too.
    """
    if is_polynomial(size):
        return
    comm, dimension = mesh.comm, mesh.topological_dimension
    true, jumps = Probe(size, mesh), may_jump(size)
    read = Probe(inside_cells(size, mesh), mesh) if jumps else true
    corners = np.array([read(hat) for hat in np.eye(dimension + 1)])
    inside = np.array([*map(true, composite_rule(dimension, sampling_divisions(mesh, dimension)))])
    lowest, highest = corners.min(axis=0), corners.max(axis=0)
    strays = inside.max(axis=0) > _STRAY * highest
    if may_block or jumps:
        strays |= _STRAY * inside.min(axis=0) < lowest
        strays |= jumps & (highest > _STRAY**3 * lowest) & (lowest > 0)
    pairs = [(inside.mean(axis=0), corners.mean(axis=0))]
    if may_block and (floor := 1e-12 * largest(comm, inside)) > 0:
        pairs.append(((1 / (inside + floor)).mean(axis=0), 1 / (pairs[0][1] + floor)))
    volumes = Probe(ufl.CellVolume(mesh), mesh)(np.eye(dimension + 1)[0])
    for mean, seen in pairs:
        faults, whole = np.where(strays, volumes * (mean - seen), 0), total(comm, volumes * mean)
        net, gross = abs(total(comm, faults)), total(comm, np.abs(faults))
        if net > _NET_ERROR * whole or gross > _GROSS_ERROR * whole:
            return WarnOnce(mesh, name)(np.abs(faults))
