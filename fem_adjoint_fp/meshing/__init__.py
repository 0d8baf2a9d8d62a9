"""Firedrake meshes from Gmsh files and floor plans, and the names of their parts."""

import lazy_loader

# The command line reads the limits for its help text, without the wait for Firedrake.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
