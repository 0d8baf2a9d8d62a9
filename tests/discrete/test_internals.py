"""Each use of Firedrake's internals, against what its public interface gives."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    MeshHierarchy,
    SpatialCoordinate,
    UnitIntervalMesh,
    VectorFunctionSpace,
    assemble,
)
from firedrake import TestFunction as Hat
from geometries import from_values, grid, interval, points
from taping import annotating

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete import internals
from fem_adjoint_fp.discrete.space import vertex_integral, vertex_measure


def test_no_other_module_reaches_into_firedrake():
    inside = re.compile(
        r"(from|import) (pyop2|tsfc|finat|FIAT|gem|firedrake\.(assemble|mg|mesh))\b"
        r"|\.(dat_version|finat_element|_function_arg|_original_arg|lgmap|local_facet_dat|_ad_\w+)\b"
    )
    files = Path(fp.__file__).parent.rglob("*.py")
    assert [file.name for file in files if inside.search(file.read_text())] == ["internals.py"]


def test_bare_kernels_add_the_form_with_its_present_data():
    V, factor = interval(5), Constant(2)
    form, result = ufl.inner(factor, Hat(V)) * vertex_measure(V), Cofunction(V.dual())
    assembler = internals.kept_assembler(form)
    assembler.assemble(tensor=result)
    kernels = internals.bare_kernels(assembler, result)
    factor.assign(3)
    for kernel in kernels:
        kernel()
    assert result.dat.data_ro == pytest.approx(5 / 3 * assemble(form).dat.data_ro)


def test_uncounted_values_are_the_cofunction_s_and_need_no_vector():
    result = Cofunction(FunctionSpace(UnitIntervalMesh(5), "DG", 0).dual())
    internals.uncounted_values(result)[:] = 2
    assert result.dat.data_ro.tolist() == [2] * 5
    assert "layout_vec" not in vars(result.dat.dataset)
    result.dat.data[:] = 3
    assert "layout_vec" in vars(result.dat.dataset)


def test_kernels_tell_nan_from_a_number():
    V = interval(5)
    is_number = ufl.conditional(
        ufl.eq(unknown := from_values(V, np.nan), unknown + 0 * unknown), 1, 0
    )
    assert not vertex_integral(is_number, V)().any()


def test_the_tape_announces_a_use_and_copies_a_function():
    function, uses = from_values(interval(5), 2), []
    internals.before_taped_use(function, lambda: uses.append(function.create_block_variable()))
    with annotating() as tape:
        assemble(function * ufl.dx)
    assert len(uses) == 1 and uses[0] in tape.get_blocks()[0].get_dependencies()
    copy = internals.tape_copy(function)
    function.assign(3)
    assert (copy.dat.data_ro == 2).all()


def test_writes_are_counted_and_leave_the_array_in_place():
    V = interval(5)
    count = internals.write_count(function := Function(V))
    for data in (function, Function(FunctionSpace(V.mesh(), "R", 0)), Constant(0)):
        view = data.dat.data_ro
        data.assign(Constant(3))
        assert (view == 3).all()
    assert count < (count := internals.write_count(function))
    assert function.dat.data_ro.any() and internals.write_count(function) == count


def test_the_value_of_a_condition_is_the_last_one_given():
    V = interval(5)
    bc = DirichletBC(V, 1.5, 1)
    assert float(internals.boundary_value(bc)) == 1.5
    for value in (Constant(2), Function(V), 2 * SpatialCoordinate(V.mesh())[0]):
        bc.function_arg = value
        assert internals.boundary_value(bc) is value
    bc.homogenize()
    assert internals.boundary_value(bc) == 0


def test_nodes_are_known_once_they_are_read_or_assigned():
    V = interval(5)
    bc = DirichletBC(V, 0, 2)
    assert internals.given_nodes(bc) is None
    assert bc.nodes is internals.given_nodes(bc)
    bc.nodes = np.array([3])
    assert list(internals.given_nodes(bc)) == [3]


def test_corners_are_extrapolated_from_gauss_points():
    mesh = UnitIntervalMesh(1)
    assert internals.corner_weights(mesh) is None
    gauss = Function(VectorFunctionSpace(mesh, "DG", 1)).interpolate(SpatialCoordinate(mesh))
    assert np.sort(gauss.dat.data_ro.ravel()) == pytest.approx(0.5 + np.array([-1, 1]) / 12**0.5)
    corners = internals.corner_weights(Mesh(gauss)) @ gauss.dat.data_ro.ravel()
    assert np.sort(corners) == pytest.approx([0, 1])


def test_split_cells_are_told_from_whole_ones():
    mesh = interval(5).mesh()
    assert internals.splits_cells(FunctionSpace(mesh, "CG", 1, variant="iso"))
    assert not any(internals.splits_cells(FunctionSpace(mesh, *e)) for e in [("CG", 2), ("R", 0)])


def test_a_level_leads_to_the_coarsest_mesh():
    mesh = UnitIntervalMesh(2)
    assert internals.coarsest_mesh(mesh) is mesh
    assert internals.coarsest_mesh(MeshHierarchy(mesh, 2)[2]).topology_dm == mesh.topology_dm


def test_global_numbers_follow_the_owned_rows():
    V = grid(3)
    everyone = np.concatenate(V.mesh().comm.allgather(points(V)))
    corners = V.mesh().coordinates.dat.data_ro_with_halos[V.cell_node_map().values]
    assert everyone[internals.global_numbers(V)[V.cell_node_map().values]] == pytest.approx(corners)


def test_each_edge_is_counted_once():
    assert (internals.edge_count(interval(5).mesh()), internals.edge_count(grid(3).mesh())) == (
        5,
        33,
    )


def test_facets_know_their_cells_and_ids():
    V = grid(3)
    corners = points(V)[V.cell_node_map().values]
    cells, facets = internals.facet_sides(V.mesh(), "exterior", [2])
    is_on = np.arange(3) != facets[:, None]  # facet k is opposite corner k
    assert list(corners[cells][is_on][:, 0]) == [1] * 6
    assert len(internals.facet_sides(V.mesh(), "exterior", None)[0]) == 12
    assert len(internals.facet_sides(V.mesh(), "interior", None)[0]) == 2 * 21


def test_a_mesh_is_made_of_a_list_of_cells():
    ends, comm = np.array([[0.0], [1.0], [3.0]]), interval(5).mesh().comm
    plex = internals.plex_of_cells(1, np.array([[0, 1], [1, 2]], dtype=np.int32), ends, comm)
    assert sorted(Mesh(plex).coordinates.dat.data_ro.ravel()) == [0, 1, 3]


def test_c_is_compiled_and_loaded():
    code = "int twice(int n) { return 2 * n; }"
    assert internals.c_library(code, ("-O2",), interval(5).mesh().comm).twice(21) == 42
