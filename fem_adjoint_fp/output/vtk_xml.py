"""VTK's XML formats, as bytes.

Firedrake's VTKFile cannot serve here: it rewrites its index in place, so that a kill can break it,
takes the names from the Functions without escaping them, and fails on one rank alone.
"""

import base64
import re
import sys
import zlib
from collections.abc import Iterable, Mapping
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring
from xml.sax.saxutils import quoteattr

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry

from ..discrete.cells import cell_corners, node_values
from ..discrete.internals import splits_cells

_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}  # by corners: point, line, triangle, tetrahedron
_NUMBER_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Grid:
    """The cells that this rank owns. A vertex on a periodic seam has a point on each side."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh = mesh
        corners = cell_corners(mesh)
        count, size, dimension = corners.shape
        places = corners.reshape(-1, dimension)
        keys = FunctionSpace(mesh, "CG", 1).cell_node_map().values.reshape(-1)
        if mesh.coordinates.ufl_element().family() != "Lagrange":
            # Corners that were computed from inner nodes agree only to rounding.
            _, first, vertices = np.unique(keys, return_index=True, return_inverse=True)
            rounding = 64 * np.finfo(float).eps * np.abs(places).max(initial=0)
            shared = places[first][vertices]
            places = np.where(np.abs(places - shared) <= rounding, shared, places)
            keys = np.column_stack([keys, places])
        _, self._corner_of_point, points = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        self._sizes = {"NumberOfPoints": str(len(self._corner_of_point))}
        self._sizes["NumberOfCells"] = str(count)
        self._points = Element("Points")
        self._points.append(_array("Points", _in_3d(places[self._corner_of_point])))
        self._cells = _cell_list(_oriented(points.reshape(count, size), corners))

    def piece(self, fields: Mapping[str, Function]) -> Element:
        """This rank's cells with the values of `fields`. Collective."""
        piece = Element("Piece", self._sizes)
        point_data, cell_data = SubElement(piece, "PointData"), SubElement(piece, "CellData")
        for name, field in fields.items():
            nodes = field.cell_node_map().values.reshape(-1)
            data = cell_data if field.ufl_element().degree() == 0 else point_data
            if data is point_data:
                nodes = nodes[self._corner_of_point]
            values = node_values(field)[nodes]
            # Infinity would ruin ParaView's colour range. NaN is left out of it, and drawn apart.
            array = _array(name, _in_3d(np.where(np.isfinite(values), values, np.nan)))
            data.append(array)
            role = ("Scalars", "Vectors", "Tensors")[values.ndim - 1]
            if array.attrib["NumberOfComponents"] == str(3 ** (values.ndim - 1)):
                data.attrib.setdefault(role, array.attrib["Name"])
        piece.extend([self._points, self._cells])
        return piece


def loose_piece(points: np.ndarray, cells: np.ndarray, data: Mapping[str, np.ndarray]) -> Element:
    """Cells that belong to no mesh, with scalar `data` at their points."""
    piece = Element("Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(len(cells)))
    SubElement(piece, "PointData").extend([_array(name, values) for name, values in data.items()])
    SubElement(piece, "Points").append(_array("Points", _in_3d(points)))
    piece.append(_cell_list(cells))
    return piece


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
        if splits_cells(field.function_space()):
            raise ValueError(
                f"the field {name!r} is in a variant that splits the cells; interpolate it into "
                '"CG", 1 or "DG", 0'
            )


def vtu(piece: Element) -> bytes:
    grid = Element("UnstructuredGrid")
    grid.append(piece)
    return _document(grid)


def pvtu(piece: Element, sources: Iterable[str]) -> bytes:
    """The file that joins the pieces of all ranks, which are laid out like `piece`."""
    grid = Element("PUnstructuredGrid", GhostLevel="0")
    for group in piece:
        if group.tag != "Cells":
            summary = SubElement(grid, "P" + group.tag, group.attrib)
            summary.extend([Element("PDataArray", array.attrib) for array in group])
    grid.extend([Element("Piece", Source=source) for source in sources])
    return _document(grid)


def pvd_entry(time: float, file: str) -> str:
    return f'<DataSet timestep="{float(time)!r}" file={quoteattr(file)}/>\n'


def pvd(identity: str, entries: Iterable[str]) -> bytes:
    return (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"<Collection run={quoteattr(identity)}>\n{''.join(entries)}</Collection>\n</VTKFile>\n"
    ).encode()


def read_pvd(content: bytes) -> tuple[str, list[tuple[float, str]]]:
    """The identity of a series, and the time and the file of each sample."""
    collection = fromstring(content)[0]
    samples = [(float(item.attrib["timestep"]), item.attrib["file"]) for item in collection]
    return collection.attrib["run"], samples


def _cell_list(cells: np.ndarray) -> Element:
    (count, size), group = cells.shape, Element("Cells")
    group.append(_array("connectivity", cells.reshape(-1).astype(np.int64)))
    group.append(_array("offsets", size * np.arange(1, count + 1, dtype=np.int64)))
    group.append(_array("types", np.full(count, _CELL_TYPES[size], dtype=np.uint8)))
    return group


def _oriented(cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Firedrake's cells turn either way, and VTK gives a mirrored one a negative volume."""
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1] != sides.shape[2]:
        return cells
    mirrored = np.linalg.det(sides) < 0
    return np.where(mirrored[:, None], cells[:, [1, 0, *range(2, cells.shape[1])]], cells)


def _in_3d(values: np.ndarray) -> np.ndarray:
    """ParaView takes only vectors and tensors of three dimensions as such."""
    return np.pad(values, [(0, 0), *((0, max(3 - size, 0)) for size in values.shape[1:])])


def _array(name: str, values: np.ndarray) -> Element:
    array = Element(
        "DataArray",
        type=_NUMBER_TYPES[values.dtype.name],
        Name=_NOT_IN_XML.sub("\ufffd", name),
        NumberOfComponents=str(int(np.prod(values.shape[1:]))),
        format="binary",
    )
    packed = zlib.compress(values.tobytes(), 1)
    # One block: the number of blocks, the sizes of a full one and of the last, and its packed size.
    header = np.array([1, values.nbytes, values.nbytes, len(packed)], dtype=np.uint64)
    array.text = (base64.b64encode(header.tobytes()) + base64.b64encode(packed)).decode()
    return array


def _document(content: Element) -> bytes:
    root = Element(
        "VTKFile",
        type=content.tag,
        version="1.0",
        byte_order=sys.byteorder.title() + "Endian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    root.append(content)
    return tostring(root, encoding="utf-8", xml_declaration=True)
