"""Fields and coordinates, read cell by cell."""

from collections.abc import Mapping

import numpy as np
from firedrake import Function, MeshGeometry


def node_values(field: Function) -> np.ndarray:
    """A row for each node that this rank sees, in the shape of the field's values. Collective."""
    return field.dat.data_ro_with_halos.reshape(-1, *field.ufl_shape)


def cell_corners(mesh: MeshGeometry) -> np.ndarray:
    """The coordinates of each corner of each owned cell; no cell spans a periodic seam."""
    return node_values(mesh.coordinates)[mesh.coordinates.cell_node_map().values]


def is_cellwise(field: Function) -> bool:
    return field.ufl_element().degree() == 0


def require_writable(fields: Mapping[str, Function], mesh: MeshGeometry) -> None:
    for name, field in fields.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"the name of a field must be a string with some text, not {name!r}")
        if not isinstance(field, Function) or field.function_space().mesh() is not mesh:
            raise TypeError(f"the field {name!r} must be a Function on the mesh of the others")
        element = field.ufl_element()
        kinds = [("Lagrange", 1), ("Discontinuous Lagrange", 0)]
        if (element.family(), element.degree()) not in kinds or len(field.ufl_shape) > 2:
            raise ValueError(
                f'the field {name!r} is in {element}; interpolate it into "CG", 1 or "DG", 0'
            )
