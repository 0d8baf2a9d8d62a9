"""Firedrake meshes from Gmsh files and floor plans, and the names of their parts."""

from .loading import load_mesh, mesh_from_geo
from .names import boundary_ids, physical_names, region_ids, set_physical_names

__all__ = [
    "boundary_ids",
    "load_mesh",
    "mesh_from_geo",
    "physical_names",
    "region_ids",
    "set_physical_names",
]
