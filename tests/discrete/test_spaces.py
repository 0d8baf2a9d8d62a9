"""Any P1 space that Firedrake can build works, or is refused by name."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, VectorFunctionSpace
from geometries import field, from_values, grid, interval, p1, points, square, vertex_masses

import fem_adjoint_fp as fp
from fem_adjoint_fp.output import Recorder


def remeshed(V, *element, **variant):
    W = VectorFunctionSpace(V.mesh(), *element, **variant)
    return fd.Mesh(Function(W).interpolate(fd.SpatialCoordinate(V.mesh())))


def test_coordinates_need_no_nodes_at_the_corners():
    """The distance to the left side is x."""
    V = p1(remeshed(grid(4), "DG", 1))
    assert fp.solve_eikonal(V, 1).dat.data_ro == pytest.approx(points(V)[:, 0])


def test_a_point_and_a_file_are_right_on_such_coordinates(tmp_path):
    V = p1(remeshed(grid(4), "DG", 1))
    mean = vertex_masses(V) * fp.point_mass(V, (0.3, 0.4)).dat.data_ro @ points(V)
    assert mean == pytest.approx([0.3, 0.4])
    Recorder(tmp_path, V.mesh().comm).record(0, {"x": from_values(V, points(V)[:, 0])}, {})
    written = meshio.read(next(tmp_path.rglob("*.vtu")))
    assert len(written.points) == 25 and np.ptp(written.points, axis=0) == pytest.approx([1, 1, 0])
    assert written.point_data["x"].ravel() == pytest.approx(written.points[:, 0])


@pytest.mark.parametrize(
    "space, cause",
    [
        (lambda V: FunctionSpace(V.mesh(), "CG", 1, variant="iso"), "'iso' splits cells"),
        (lambda V: p1(remeshed(V, "CG", 1, variant="iso")), "straight sides"),
        (lambda V: fd.RestrictedFunctionSpace(V, boundary_set=[1]), "RestrictedFunctionSpace"),
        (lambda V: VectorFunctionSpace(V.mesh(), "CG", 1, dim=2).sub(0), "component of a vector"),
    ],
)
def test_other_spaces_are_refused_by_name(space, cause):
    V = space(interval(4))
    with pytest.raises(ValueError, match=cause):
        fp.solve_eikonal(V, 1)
    with pytest.raises(ValueError, match=cause):
        fp.Generator(V, lambda x, p: p[0])


def test_two_cells_across_a_period_are_refused():
    V = p1(fd.PeriodicRectangleMesh(4, 2, 1, 1, direction="y"))
    with pytest.raises(ValueError, match="three cells or more across each period"):
        fp.Generator(V, lambda x, p: p[1])


def test_fields_of_another_kind_are_refused_by_name(tmp_path):
    generator = fp.Generator(V := interval(4), lambda x, p: -p[0], viscosity=0.5)
    with pytest.raises(TypeError, match="int32"):
        fp.FokkerPlanck(generator, Function(V, dtype=np.int32))
    with pytest.raises(ValueError, match="source holds a test or trial function"):
        fp.FokkerPlanck(generator, Function(V), source=fd.TestFunction(V))
    split = Function(FunctionSpace(V.mesh(), "CG", 1, variant="iso"))
    with pytest.raises(ValueError, match="splits the cells"):
        Recorder(tmp_path, V.mesh().comm).record(0, {"f": split}, {})


@pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")
def test_detail_that_is_not_read_is_warned_of():
    V = interval(4)
    W = FunctionSpace(V.mesh(), "CG", 1, variant="iso")
    line = field(W, lambda x: x[0])
    assert fp.solve_eikonal(V, 1, 1 + line).dat.data_ro.max() == pytest.approx(1.5, rel=0.02)
    line.dat.data[:] = np.rint(8 * line.dat.data) % 2  # 0 at every vertex
    with pytest.warns(fp.AccuracyWarning, match="slowness holds a Function .* on split cells"):
        fp.solve_eikonal(V, 1, 1 + line)


def test_names_hold_on_each_level_of_a_hierarchy():
    """The distance to the left side is x."""
    coarse = square(0.5, fd.COMM_WORLD.Dup()).mesh()
    for mesh in fd.MeshHierarchy(coarse, 2):
        assert fp.physical_names(mesh) == fp.physical_names(coarse)
    V = p1(mesh)
    assert fp.solve_eikonal(V, "left").dat.data_ro == pytest.approx(points(V)[:, 0])
    assert not fp.solve_eikonal(V, fp.Region("inside")).dat.data_ro.any()
