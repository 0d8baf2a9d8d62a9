"""All that is used of Firedrake beyond its manual. A test of each fails when that changes."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, DirichletBC, Function, FunctionSpace, MeshGeometry
from firedrake.assemble import get_assembler
from firedrake.mesh import plex_from_cell_list
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.compilation import load
from pyop2.configuration import configuration
from pyop2.global_kernel import compile_global_kernel
from ufl.core.expr import Expr


def kept_assembler(form: ufl.Form) -> Any:
    """Its `assemble(tensor=...)` skips the analysis of the form that `assemble` repeats."""
    return get_assembler(form)


def bare_kernels(assembler: Any, result: Cofunction) -> list[Callable[[], None]] | None:
    """The compiled loops that add a form to `result`, with no halo exchange, if it has any."""
    if not hasattr(assembler, "parloops"):
        return None
    return [
        partial(
            compile_global_kernel(loop.global_kernel, loop.comm),
            0,
            loop.iterset.size,
            *loop.arglist,
        )
        for loop in assembler.parloops(result)
    ]


def uncounted_values(result: Cofunction) -> np.ndarray:
    """A view to write to. To count writes, `dat.data` would build a PETSc vector as large."""
    values = result.dat.data_ro
    values.flags.writeable = True
    return values


@contextmanager
def honouring_infinities() -> Iterator[None]:
    """PyOP2 lets the compiler assume that no value is inf or NaN, and each does so differently."""
    flags = configuration["cflags"]
    configuration["cflags"] = f"{flags} -fno-finite-math-only"
    try:
        yield
    finally:
        configuration["cflags"] = flags


def tape_copy(function: Function) -> Any:
    """What the tape keeps of `function`: in memory, or on disk if the user has asked for that."""
    return function._ad_create_checkpoint()


def before_taped_use(function: Function, action: Callable[[], None]) -> None:
    """Run `action` whenever a block is about to read `function`. It may give that a new history."""

    def announce() -> None:
        action()
        Function._ad_will_add_as_dependency(function)

    function._ad_will_add_as_dependency = announce


def write_count(function: Function) -> int:
    """It rises with each write, except for one through a kept NumPy view."""
    return function.dat.dat_version


def boundary_value(bc: DirichletBC) -> Expr:
    """The UFL of its present value. Reading `function_arg` would interpolate that anew."""
    update = vars(bc).get("_function_arg_update")
    return bc._function_arg if update is None else update.func.__self__.operand


def given_nodes(bc: DirichletBC) -> np.ndarray | None:
    """Its `nodes`, if they were overridden, assigned or read; else `sub_domain` says it all."""
    return bc.nodes if type(bc).nodes is not DirichletBC.nodes else vars(bc).get("nodes")


def corner_weights(mesh: MeshGeometry) -> np.ndarray | None:
    """Row i gives corner i of a cell from its coordinates' nodes; None if those are the corners."""
    return _corner_weights(mesh.coordinates.function_space().finat_element.fiat_equivalent)


@lru_cache
def _corner_weights(element: Any) -> np.ndarray | None:
    corners = element.get_reference_element().get_vertices()
    weights = element.tabulate(0, corners)[(0,) * (len(corners) - 1)].T
    return None if np.allclose(weights, np.eye(len(corners))) else weights


def splits_cells(V: FunctionSpace) -> bool:
    """Whether its functions are polynomials only on parts of a cell, as with the variant "iso"."""
    return V.finat_element is not None and V.finat_element.complex.is_macrocell()


def coarsest_mesh(mesh: MeshGeometry) -> MeshGeometry:
    """Of the `MeshHierarchy` that holds `mesh`; without one, `mesh` itself."""
    hierarchy, _ = get_level(mesh)
    return mesh if hierarchy is None else hierarchy[0]


def global_numbers(V: FunctionSpace) -> np.ndarray:
    """Of each node that this rank sees. The owned ones are numbered rank after rank."""
    return V.dof_dset.lgmap.indices


def edge_count(mesh: MeshGeometry) -> int:
    """On all ranks together."""
    first, last = mesh.topology_dm.getDepthStratum(1)
    if mesh.comm.size == 1:
        return last - first
    ghosts = mesh.topology_dm.getPointSF().getGraph()[1]
    return mesh.comm.allreduce(last - first - int(((ghosts >= first) & (ghosts < last)).sum()))


def facet_sides(
    mesh: MeshGeometry, kind: str, ids: Sequence[int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The cell on each side of the "exterior" or "interior" facets, and the facet's place in it.

    With `ids`, only the facets that have one of them.
    """
    facets, plex = getattr(mesh, f"{kind}_facets"), mesh.topology_dm
    chosen: slice | np.ndarray = slice(None)
    if ids is not None:
        strata = [
            plex.getStratumIS("Face Sets", value).indices
            for value in ids
            if plex.getStratumSize("Face Sets", value)
        ]
        chosen = np.isin(facets.facets, np.concatenate([np.empty(0, dtype=int), *strata]))
    places = facets.local_facet_dat.data_ro_with_halos
    return facets.facet_cell[chosen].ravel(), places[chosen].ravel().astype(int)


def plex_of_cells(
    dimension: int, cells: np.ndarray | None, coordinates: np.ndarray | None, comm: MPI.Comm
) -> PETSc.DMPlex:
    """The arrays are those of rank 0."""
    return plex_from_cell_list(dimension, cells, coordinates, comm, "firedrake_default_topology")


def c_library(code: str, flags: tuple[str, ...], comm: MPI.Comm) -> ctypes.CDLL:
    """Built by Firedrake's compiler, and kept in its cache."""
    return load(code, "c", flags, ("-lm",), comm)
