"""Reading a folder of results as other programs do, and small models that write one."""

import csv
import resource
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
from firedrake import COMM_WORLD, Constant, cos, pi
from geometries import field
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import fem_adjoint_fp as fp


def drifting(V, **options):
    """A density on an interval that leaves through its right end."""
    rho = field(V, lambda x: 1 + cos(2 * pi * x[0]) / 2)
    generator = fp.Generator(V, lambda x, p: -Constant(1) * p[0], viscosity=0.01)
    return fp.FokkerPlanck(generator, rho, bcs=fp.Absorbing(2), **options)


def series(folder):
    """The time and the file of each sample."""
    items = ElementTree.parse(folder / "solution.pvd").iter("DataSet")
    return [(float(item.get("timestep")), folder / item.get("file")) for item in items]


def series_times(folder):
    return [time for time, _ in series(folder)]


def table(folder):
    with open(folder / "statistics.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def read_grid(file):
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(file))
    reader.Update()
    assert reader.GetOutput().GetNumberOfCells() > 0
    return reader.GetOutput()


def point_values(grid, name):
    return vtk_to_numpy(grid.GetPointData().GetArray(name))


def integral(grid, name):
    """By VTK, as ParaView's Integrate Variables computes it."""
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid)
    integrator.Update()
    return point_values(integrator.GetOutput(), name)[0]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def shared(tmp_path):
    """The folder of rank 0, once all ranks are here."""
    return COMM_WORLD.allgather(tmp_path)[0]


@contextmanager
def files_limited_to(size):
    """The operating system refuses to write past `size` bytes, as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def run_each(tmp_path, *checks):
    for check in checks:
        folder = shared(tmp_path) / check.__name__
        folder.mkdir(exist_ok=True)
        check(folder)
