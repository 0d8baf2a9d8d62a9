"""The loop that solves, estimates and refines."""

import time
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from firedrake import Function, MeshGeometry

from ..discrete.parallel import on_each_rank
from ..discrete.resolution import AccuracyWarning
from ..models.arguments import require_positive
from ..output.progress import status_line
from ..stepping.error_control import finer_steps
from .cells import Cells
from .guide import cell_gaps, worst_cells
from .history import Level, NotSettled, Refinement, estimate
from .shapes import Shape

# By dimension: about what a factorization can hold in 8 GB.
_MOST_VERTICES = {1: 1e6, 2: 1e6, 3: 1.5e5}


def refine(
    solve: Callable[[MeshGeometry], Any],
    mesh: MeshGeometry,
    tolerance: float = 0.01,
    *,
    max_vertices: float | None = None,
) -> Refinement:
    """Call `solve` on finer and finer meshes, until its numbers are known to the tolerance.

    The mesh is refined where the Functions that `solve` returns are poorly resolved, and everywhere
    if there are none. The last round always splits every cell, so that it shows any error which
    those Functions hide. Runs that choose their own steps choose them finer in each round.

    Args:
        solve: From a mesh to a number, or to a tuple of numbers and Functions. It builds all that
            it needs on that mesh.
        mesh: The first one, of intervals, triangles or tetrahedra.
        tolerance: For each number, relative to its size.
        max_vertices: No larger mesh is solved on. By default a million, and 150,000 in 3-D.

    Returns:
        `value` and `error`, which are arrays for several numbers; the last `mesh` and its `fields`;
        the `history`, which `plot()` draws; and the `geometry` that they hold for.

    Raises:
        ConvergenceError: The numbers have not settled within `max_vertices`. It has the `history`,
            and the best `value` and `error`.

    Examples:
        >>> def longest_wait(mesh):
        ...     well = fp.Generator.from_sde(FunctionSpace(mesh, "CG", 1), lambda x: -x, 1)
        ...     return fp.exit_time(well, 2).dat.data_ro.max()
        >>> print(round(fp.refine(longest_wait, UnitIntervalMesh(4), 1e-3).value, 2))
        1.45
    """
    if not callable(solve):
        raise TypeError(f"solve must be a function of a mesh, not a {type(solve).__name__}")
    if not (isinstance(mesh, MeshGeometry) and mesh.ufl_cell().is_simplex):
        raise TypeError("mesh must be a Firedrake mesh of intervals, triangles or tetrahedra")
    tolerance, comm = require_positive(tolerance, "tolerance"), mesh.comm
    if max_vertices is None:
        max_vertices = _MOST_VERTICES[mesh.topological_dimension]
    max_vertices = require_positive(max_vertices, "max_vertices")
    cells, history, is_uniform, step_scale = Cells.of(mesh), list[Level](), True, 1.0
    gap = np.inf
    shape = on_each_rank(comm, lambda: Shape(mesh, cells) if comm.rank == 0 else None)
    with status_line(comm) as show:
        while True:
            started = time.perf_counter()
            with finer_steps(step_scale), warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always", AccuracyWarning)
                returned = solve(mesh)
            value, fields = _read(returned, mesh, history)
            seconds, gaps = time.perf_counter() - started, cell_gaps(cells, fields)
            gap_before, gap = gap, comm.bcast(gaps.sum())
            error = estimate(history, value, is_uniform, gap_before / (gap or 1))
            vertices, geometry = comm.bcast((cells.count, shape and shape.name))
            history.append(Level(vertices, value[()], error[()], is_uniform, seconds))
            show(f"{vertices:,} vertices: {value} ± {error}")
            result = Refinement(value[()], error[()], mesh, fields, history, geometry)
            is_done = is_uniform and (error <= tolerance * np.abs(value)).all()
            for warning in seen:  # A mesh that is about to be refined may well be too coarse.
                if is_done or not issubclass(warning.category, AccuracyWarning):
                    warnings.warn(warning.message, stacklevel=2)
            if is_done:
                return result
            is_guided = gap > 0 and not _is_time_to_check(history, tolerance)
            marks = worst_cells(gaps) if is_guided else None
            # With their neighbours, half of the cells are nearly all.
            is_uniform = comm.bcast(marks is None or marks.sum() > len(marks) / 2)
            cells = _finer(cells, shape, None if is_uniform else marks, result, max_vertices)
            mesh = cells.to_mesh(comm)
            cells = Cells.of(mesh)  # in the order of the fields to come
            # The error in time falls as that in space does, with the square of the cells' size.
            step_scale = (history[0].vertices / comm.bcast(cells.count)) ** (2 / cells.dimension)


def _is_time_to_check(history: list[Level], tolerance: float) -> bool:
    """Whether to split every cell: when that may end the search, or has just failed to."""
    if len(history) < 3:
        return False
    before, last = history[-2:]
    change = np.maximum(abs(last.value - before.value), abs(before.value - history[-3].value))
    # The estimate is twice the error, of which splitting every cell takes away three quarters.
    is_near = np.minimum(3 / 8 * last.error, change) <= tolerance * np.abs(last.value)
    return bool(is_near.all()) or last.is_uniform and not before.is_uniform


def _finer(
    cells: Cells,
    shape: Shape | None,
    marks: np.ndarray | None,
    result: Refinement,
    max_vertices: float,
) -> Cells:
    """The next cells, on rank 0, which alone has a `shape`."""
    comm = result.mesh.comm
    try:
        found = on_each_rank(comm, lambda: shape.split(cells, marks) if shape else cells)
    except ValueError as error:
        raise NotSettled(str(error), result) from None
    count = comm.bcast(found.count)
    if count > max_vertices:
        raise NotSettled(
            "the numbers have not settled to the tolerance, and the next mesh would have "
            f"{count:,} vertices; raise max_vertices or the tolerance, or return a Function to "
            "guide the mesh. A number that is 0 meets no relative tolerance",
            result,
        )
    return found


def _read(
    returned: Any, mesh: MeshGeometry, history: list[Level]
) -> tuple[np.ndarray, list[Function]]:
    """The numbers, as an array of no dimension if there is one alone, and the Functions."""
    items = list(returned) if isinstance(returned, tuple | list) else [returned]
    fields = [item for item in items if isinstance(item, Function)]
    given = [np.ravel(item) for item in items if not isinstance(item, Function)]
    numbers = [number for part in given for number in part]
    if not numbers or not all(isinstance(number, Real) for number in numbers):
        kinds = ", ".join(type(item).__name__ for item in items) or "nothing"
        raise TypeError(
            f"solve must return a real number, or a tuple of numbers and Functions, not {kinds}"
        )
    if any(field.function_space().mesh() is not mesh for field in fields):
        raise ValueError("solve returned a Function on another mesh; build all on the one it gets")
    everyones = mesh.comm.allgather(numbers)
    if not np.isfinite(everyones).all():
        raise ValueError(f"solve returned {np.array(numbers)}; only finite numbers can settle")
    # Sums may be rounded differently on each rank.
    if not np.allclose(everyones, everyones[0], rtol=1e-9, atol=0):
        raise ValueError("solve returned other numbers on each rank; reduce them over mesh.comm")
    value = np.squeeze(np.array(everyones[0], dtype=float))
    if history and value.shape != np.shape(history[0].value):
        raise ValueError("solve must return as many numbers on each mesh")
    return value, fields
