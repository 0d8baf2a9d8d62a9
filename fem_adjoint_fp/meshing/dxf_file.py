"""The lines of a DXF drawing's model space, with its blocks in place and its curves flattened."""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import ezdxf
import numpy as np
from ezdxf.document import Drawing
from ezdxf.entities import Insert
from ezdxf.filemanagement import dxf_stream_info
from ezdxf.lldxf.tagger import binary_tags_loader
from ezdxf.math import Matrix44
from ezdxf.path import Path, make_path
from ezdxf.units import METER_FACTOR

from .limits import MAX_BLOCK_NESTING, MAX_PIECES, UNITS
from .text import decode, marked_encoding

_SAGITTA = 1e-3  # Metres between a curve and its chords.
_CURVES = {"LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE"}
_FILLS = {"HATCH", "MPOLYGON", "SOLID", "TRACE", "3DFACE"}
_UNREADABLE = {"REGION", "3DSOLID", "BODY", "SURFACE", "MESH", "ACAD_PROXY_ENTITY", "POLYLINE"}
_SURVEY_FEET = 21  # A code of $INSUNITS that ezdxf has no factor for.


@dataclass
class Layer:
    """Points are rows of x, y and z, in metres."""

    lines: list[tuple[np.ndarray, float]] = field(default_factory=list)  # Each with its width.
    fills: list[list[np.ndarray]] = field(default_factory=list)  # The loops of each.
    unreadable: set[str] = field(default_factory=set)
    is_hidden: bool = False


@dataclass
class _Piece:
    layer: str
    kind: str
    path: Path | None = None
    width: float = 0
    insert: Insert | None = None


def open_drawing(content: bytes) -> Drawing:
    try:
        if content.startswith(b"AutoCAD Binary DXF"):
            return Drawing.load(binary_tags_loader(content))
        text = _text(content)
        if not text.upper().endswith("EOF"):
            raise ezdxf.DXFStructureError("it does not end in EOF")
        # Not ezdxf.recover, whose repairs might drop a wall.
        return ezdxf.read(io.StringIO(text + "\n"))
    except Exception as error:  # A damaged file raises nearly any kind in ezdxf.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"the DXF is truncated or damaged ({reason}); export it again.") from None


def _text(content: bytes) -> str:
    try:
        if not marked_encoding(content):
            content.decode()
    except UnicodeDecodeError:  # Before 2007, the header names a code page.
        encoding = dxf_stream_info(io.StringIO(decode(content))).encoding
        content = content.decode(encoding, errors="replace").encode()
    return decode(content).strip()


def declared_unit(drawing: Drawing) -> tuple[str, float] | None:
    """The name of the header's unit, and its length in metres."""
    code = drawing.header.get("$INSUNITS", 0)
    if code == _SURVEY_FEET:
        return "US survey ft", 1200 / 3937
    factor = METER_FACTOR[code] if code in range(len(METER_FACTOR)) else None
    if factor is None:
        return None
    known = (item for item in UNITS.items() if np.isclose(item[1] * factor, 1))
    return next(known, (f"{1 / factor:.4g} m", 1 / factor))


def read_layers(drawing: Drawing, metres: float) -> dict[str, Layer]:
    """Those with any geometry, by their names as the drawing spells them."""
    table = {layer.dxf.name.casefold(): layer for layer in drawing.layers}
    blocks = _Blocks(drawing)
    top = drawing.modelspace().block_record.dxf.name
    blocks.count(top)
    spellings: dict[str, str] = {}
    layers: dict[str, Layer] = defaultdict(Layer)
    for piece, name, matrix in blocks.placed(top, "0", Matrix44.scale(metres)):
        entry = table.get(name.casefold())
        spelling = ezdxf.decode_dxf_unicode(entry.dxf.name if entry else name)
        layer = layers[spellings.setdefault(name.casefold(), spelling)]
        layer.is_hidden = bool(entry and (entry.is_off() or entry.is_frozen()))
        if piece.path is None:
            layer.unreadable.add(piece.kind)
            continue
        loops = [_flattened(path) for path in piece.path.transform(matrix).sub_paths()]
        if piece.kind in _FILLS:
            layer.fills.append(loops)
        else:
            stretch = max(matrix.ux.magnitude, matrix.uy.magnitude)
            layer.lines += [(points, piece.width * stretch) for points in loops]
    return dict(layers)


def _flattened(path: Path) -> np.ndarray:
    points = np.array([point.xyz for point in path.control_vertices()])
    if not path.has_curves or not np.isfinite(points).all():
        return points
    sagitta = max(_SAGITTA, 1e-5 * np.ptp(points, axis=0).max())
    return np.array([point.xyz for point in path.flattening(sagitta, segments=2)])


class _Blocks:
    """Each block's own pieces, read once however often it is inserted."""

    def __init__(self, drawing: Drawing) -> None:
        self._drawing = drawing
        self._pieces: dict[str, list[_Piece]] = {}
        self._counts: dict[str, tuple[int, int]] = {}

    def count(self, name: str, above: int = 0) -> tuple[int, int]:
        """The block's pieces and its depth, with all that it inserts. Refuses too many."""
        if name not in self._counts and above <= MAX_BLOCK_NESTING:
            if name not in self._pieces:
                self._pieces[name] = list(self._read(self._drawing.blocks.get(name)))
            total = depth = 0
            for piece in self._pieces[name]:
                if piece.insert is None:
                    total += len(piece.path or "x")
                    continue
                inner, below = self.count(piece.insert.dxf.name, above + 1)
                rows, columns = piece.insert.dxf.row_count, piece.insert.dxf.column_count
                total += max(rows, 1) * max(columns, 1) * (inner + 1)
                depth = max(depth, below + 1)
            self._counts[name] = total, depth
        total, depth = self._counts.get(name, (0, 0))
        if above + depth > MAX_BLOCK_NESTING:
            raise ValueError(
                f"the block {name!r} holds itself, or is nested deeper than the limit of "
                f"{MAX_BLOCK_NESTING}; explode the blocks."
            )
        if total > MAX_PIECES:
            raise ValueError(
                f"with its blocks repeated, the drawing has more lines and arcs than the limit of "
                f"{MAX_PIECES:,}; export only the layers of the floor plan."
            )
        return total, depth

    def placed(
        self, name: str, outer_layer: str, matrix: Matrix44
    ) -> Iterator[tuple[_Piece, str, Matrix44]]:
        """Each piece with its layer and its map to metres."""
        for piece in self._pieces[name]:
            # What a block has on layer 0 is on the layer of its insertion.
            layer = outer_layer if piece.layer == "0" else piece.layer
            if piece.insert is None:
                yield piece, layer, matrix
                continue
            for one in piece.insert.multi_insert() if piece.insert.mcount > 1 else [piece.insert]:
                yield from self.placed(one.dxf.name, layer, one.matrix44() * matrix)

    def _read(self, entities: Iterable) -> Iterator[_Piece]:
        for entity in entities:
            kind = entity.dxftype()
            layer = entity.dxf.layer if entity.dxf.is_supported("layer") else "0"
            if entity.dxf.is_supported("invisible") and entity.dxf.invisible:
                continue
            is_mesh = kind == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh)
            if kind == "INSERT":
                block = entity.block()
                if block is None or (block.block.is_xref and not len(block)):
                    yield _Piece(layer, f"the missing block {entity.dxf.name}")
                else:
                    yield _Piece(layer, kind, insert=entity)
            elif kind == "MLINE":
                for line in self._read(entity.virtual_entities()):
                    yield _Piece(layer, line.kind, line.path)
            elif kind in _CURVES | _FILLS and not is_mesh:
                if len(path := make_path(entity)):
                    yield _Piece(layer, kind, path, _width(entity))
            elif kind in _UNREADABLE:
                yield _Piece(layer, "a polygon mesh" if is_mesh else f"a {kind}")


def _width(entity: ezdxf.entities.DXFGraphic) -> float:
    """The greatest, for a polyline that is drawn with a thickness."""
    if isinstance(entity, ezdxf.entities.LWPolyline):
        return float(np.max(entity.get_points("se"), initial=entity.dxf.const_width))
    if isinstance(entity, ezdxf.entities.Polyline):
        widths = [vertex.dxf.start_width for vertex in entity.vertices]
        return float(max([entity.dxf.default_start_width, *widths]))
    return 0
