"""How large a plan's cells are: small in doors and passages, and growing away from them."""

import numpy as np
import scipy
import shapely

from .necks import SHOULDERS, Narrows, widths_of
from .walls import point_along, polygons_of, walked_along

CELLS_ACROSS = 4
_GROWTH = 0.3  # Of the size, with the distance from a narrow place.
_CLASS_RATIO = 1.15  # Sizes this alike share one of Gmsh's fields.


class Sizes:
    """The least of `largest`, and of each source's size plus a share of the distance to it."""

    def __init__(self, largest: float) -> None:
        self.largest = largest
        self._sources: list[tuple[float, scipy.spatial.KDTree]] = []
        self._growth = _GROWTH

    @classmethod
    def graded(
        cls, narrows: Narrows, openings: list[shapely.LineString], refinement: float
    ) -> "Sizes":
        # The cube root lets a larger plan have both larger and more cells.
        largest = 0.35 * (narrows.floor.area / 100) ** (1 / 3)
        doors = [*shapely.linestrings(narrows.necks()), *openings]
        widths = shapely.length(doors)
        # The step follows the smallest cell, which a gap that fits nobody must not set.
        crack = min(SHOULDERS / 2, largest)
        wanted = np.where(widths < 1.99 * crack, crack, widths / CELLS_ACROSS)
        # Any passage that leads somewhere has a door that is as narrow. The others are niches.
        passages = narrows.passages()
        finest = wanted.min(initial=largest)
        across = np.maximum(widths_of(passages) / CELLS_ACROSS, finest)
        points = [passages[:, 0], passages[:, 1], passages.mean(axis=1)]
        values = [across] * 3
        for door, size in zip(doors, wanted, strict=True):
            points.append(shapely.get_coordinates(door.segmentize(size / 2)))
            values.append(np.full(len(points[-1]), size))
        sizes = cls(largest / refinement)
        sizes._growth /= refinement
        sizes._add(np.concatenate(points), np.concatenate(values) / refinement, refinement)
        return sizes

    def _add(self, points: np.ndarray, values: np.ndarray, refinement: float) -> None:
        left = values < self.largest
        while left.any():
            size = values[left].min()
            alike = left & (values < _CLASS_RATIO * size)
            squares = np.floor(points[alike] / (size * refinement / 3))
            spread = points[alike][np.unique(squares, axis=0, return_index=True)[1]]
            self._sources.append((float(size), scipy.spatial.KDTree(spread)))
            left &= ~alike

    def __call__(self, points: np.ndarray) -> np.ndarray:
        sizes = np.full(len(points), self.largest)
        for size, tree in self._sources:
            # Sources are up to half a cell apart, so the size is level that far from each.
            beyond = np.maximum(tree.query(points)[0] - self._level(size), 0)
            sizes = np.minimum(sizes, size + self._growth * beyond)
        return sizes

    def _level(self, size: float) -> float:
        return 0.5 * size * _GROWTH / self._growth

    def at(self, point: np.ndarray) -> float:
        return float(self(point[None])[0])

    def divide(self, path: np.ndarray, longest: float = np.inf) -> np.ndarray:
        """The path with its corners, and with further points a cell apart."""
        walked = walked_along(path)
        finest = min([self.largest, *(size for size, _ in self._sources)])
        fine = np.union1d(walked, np.linspace(0, walked[-1], int(walked[-1] / finest) + 2))
        middles = point_along(path, walked, (fine[:-1] + fine[1:]) / 2)
        cells = np.cumsum([0, *np.diff(fine) / np.minimum(self(middles), longest)])
        corners = np.interp(walked, fine, cells)
        # The margin keeps rounding from adding a point to a wall of a whole number of cells.
        counts = np.maximum(np.ceil(np.diff(corners) / 1.01), 1).astype(int)
        points = [path[:1]]
        for edge, count in enumerate(counts):
            if count > 1:
                inner = np.linspace(corners[edge], corners[edge + 1], count + 1)[1:-1]
                points.append(point_along(path, walked, np.interp(inner, cells, fine)))
            points.append(path[edge + 1 : edge + 2])
        return np.concatenate(points)

    def vertex_count(self, floor: shapely.Geometry) -> float:
        """About how many vertices the mesh of `floor` will have."""
        # Each vertex inside has two equilateral triangles to itself.
        uniform = (floor.area / self.largest / 0.75**0.5 + floor.length / 2) / self.largest
        boxes = shapely.bounds(polygons_of(floor))
        areas = shapely.area(shapely.box(*boxes.T))
        random = np.random.default_rng(0)
        chosen = boxes[random.choice(len(boxes), 20_000, p=areas / areas.sum())]
        samples = random.uniform(chosen[:, :2], chosen[:, 2:])
        shapely.prepare(floor)
        samples = samples[shapely.contains_xy(floor, *samples.T)]
        return uniform * (np.mean((self.largest / self(samples)) ** 2) if len(samples) else 1)

    def gmsh_fields(self, first_tag: int) -> list[str]:
        """Statements that make Gmsh use these sizes. Its points get tags from `first_tag` on."""
        lines = [f"Mesh.MeshSizeMax = {float(self.largest)!r};"]
        tag = first_tag
        fields: list[str] = []
        for size, tree in self._sources:
            for offset, (x, y) in enumerate(tree.data.tolist()):
                lines.append(f"Point({tag + offset}) = {{{x!r}, {y!r}, 0}};")
            distance, ramp = 2 * len(fields) + 1, 2 * len(fields) + 2
            level = self._level(size)
            lines += [
                f"Field[{distance}] = Distance;",
                f"Field[{distance}].PointsList = {{{tag}:{tag + tree.n - 1}}};",
                f"Field[{ramp}] = Threshold;",
                f"Field[{ramp}].InField = {distance};",
                f"Field[{ramp}].SizeMin = {size};",
                f"Field[{ramp}].SizeMax = {self.largest};",
                f"Field[{ramp}].DistMin = {level};",
                f"Field[{ramp}].DistMax = {level + (self.largest - size) / self._growth};",
            ]
            tag += tree.n
            fields.append(str(ramp))
        if fields:
            least = 2 * len(fields) + 1
            lines += [
                f"Field[{least}] = Min;",
                f"Field[{least}].FieldsList = {{{', '.join(fields)}}};",
                f"Background Field = {least};",
            ]
        return lines
