"""Limits on what will be read and meshed, and the choices that the command lists."""

import math
from numbers import Real

MAX_VERTICES = 5_000_000
MAX_NESTING = 100  # Levels of brackets in a floor plan.
MAX_BLOCK_NESTING = 32  # Blocks within blocks in a DXF drawing.
MAX_PIECES = 200_000  # Lines, arcs and insertions in a DXF drawing, with its blocks repeated.

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
LAYER_ROLES = ("floor", "walls", "doors", "exits", "starts")


def check_sizes(mesh_size: float | None, max_vertices: float, refinement: float = 1) -> None:
    if not (isinstance(refinement, Real) and 0 < refinement < math.inf):
        raise ValueError(f"the refinement is {refinement!r}; give a positive number.")
    if mesh_size is not None and not (isinstance(mesh_size, Real) and 0 < mesh_size < math.inf):
        raise ValueError(f"the mesh size is {mesh_size!r}; give a positive length.")
    if not (isinstance(max_vertices, Real) and max_vertices >= 1):
        raise ValueError(f"max_vertices is {max_vertices!r}; give a positive number.")


def check_vertex_count(count: float, max_vertices: float) -> None:
    if count > max_vertices:
        about = f"{count:,.0f}" if count < 1e12 else f"{count:.1e}"
        raise ValueError(
            f"the mesh would have about {about} vertices, more than the limit of "
            f"{max_vertices:,.0f}; choose a larger mesh size or raise the limit (max_vertices)."
        )
