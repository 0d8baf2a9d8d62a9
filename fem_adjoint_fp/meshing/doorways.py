"""A strip of cells across each doorway, which holds a crowd's flow to the door's capacity.

The flow out of a set of vertices is at most the capacity times ∫|∇χ|, where χ is the P1 function
that is 1 on the set. Round the end of a wall that exceeds the door's width by a part of a cell.
Between two rows of vertices that run straight from jamb to jamb, it is the width itself.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy
import shapely
from numpy.typing import ArrayLike

from .necks import Narrows, widths_of
from .sizes import Sizes
from .walls import NOISE, Walls, left_of, polygons_of, walked_along

WIDEST_DOOR = 3.0  # Metres. A wider neck seldom holds up a crowd.
_FLARE = 0.003  # How far a jamb may recede within the strip, as a share of the door's width.
_DEEPEST = 1.99  # In cells. A reveal up to this deep is one strip, which passes the fullest flow.


@dataclass(frozen=True)
class _Jamb:
    """The wall as it runs on from one end of a neck, to one side of it."""

    walls: Walls
    ring: int
    start: float
    sense: int  # Along the ring, or against it.
    straight: float  # How far it stays square to the neck.

    def point(self, depth: float) -> np.ndarray:
        return self.walls.point(self.ring, self.start + self.sense * depth)


class _Doorway:
    """A neck, and the side of it on which the jambs are deeper."""

    def __init__(self, ends: np.ndarray, walls: Walls, size: float) -> None:
        self.ends, self.size = ends, size
        self.width = float(np.linalg.norm(ends[1] - ends[0]))
        self._across = (ends[1] - ends[0]) / self.width
        # A thinner strip would shorten the explicit step of a diffusion.
        self.thinnest = min(size / 8, self.width / 8, 0.05)
        # With the floor on its left, the ring leaves the first end toward the neck's right.
        sides = {s: [self._jamb(walls, 0, -s), self._jamb(walls, 1, s)] for s in (1, -1)}
        side = max(sides, key=lambda s: sorted(round(jamb.straight, 6) for jamb in sides[s]))
        self.jambs, self.normal = sides[side], side * left_of(self._across)

    def _jamb(self, walls: Walls, end: int, sense: int) -> _Jamb:
        ring, start = walls.locate(self.ends[end])
        reach = min(3 * self.size, walls.length(ring) / 2)
        path = walls.path(ring, start, start + sense * reach)
        walked, offsets = walked_along(path), path - path[0]
        # Round the end of a thin wall, the path turns back without going aside.
        ahead = offsets @ left_of(self._across) * (sense if end else -sense)
        recess = np.maximum(np.abs(offsets @ self._across), walked - ahead)
        beyond = np.flatnonzero(recess > _FLARE * self.width)
        if not len(beyond):
            return _Jamb(walls, ring, start, sense, reach)
        last = slice(beyond[0] - 1, beyond[0] + 1)
        straight = np.interp(_FLARE * self.width, recess[last], walked[last])
        is_corner = straight - walked[last][0] < 3 * _FLARE * self.width
        return _Jamb(walls, ring, start, sense, walked[last][0] if is_corner else straight)

    def padding(self) -> list[shapely.Geometry]:
        """Thin wedges that give a sharp jamb the depth of the thinnest strip."""
        wedges = []
        for end, jamb in zip(self.ends, self.jambs, strict=True):
            if jamb.straight < 0.7 * self.thinnest:
                reach = min(8 * self.thinnest, jamb.walls.length(jamb.ring) / 3)
                wall = jamb.walls.path(jamb.ring, jamb.start, jamb.start + jamb.sense * reach)
                tip = end + self.thinnest * self.normal
                hull = shapely.MultiPoint([*wall, tip]).convex_hull
                wedges.append(hull.buffer(NOISE / 100, join_style="mitre"))
        return wedges

    def faces(self) -> np.ndarray | None:
        """The two sides of the strip, each from one jamb to the other; None in a shallow niche."""
        straight = min(jamb.straight for jamb in self.jambs)
        if straight > _DEEPEST * self.size:
            straight = 0.75 * self.size
        for depth in max(straight, 0.7 * self.thinnest), 0.7 * self.thinnest:
            # A jamb that ends just behind the strip would leave a small cell there.
            deepest = min(depth + 0.1 * self.width, _DEEPEST * self.size)
            depths = [j.straight if depth < j.straight < deepest else depth for j in self.jambs]
            far = np.array([jamb.point(d) for jamb, d in zip(self.jambs, depths, strict=True)])
            if self.jambs[0].walls.is_clear(far):
                return np.array([self.ends, far])
        return None


def _is_beside_a_narrower(necks: np.ndarray, reach: ArrayLike, ratio: float) -> np.ndarray:
    """Whether each neck starts within `reach` of the jamb of one that is `ratio` times narrower."""
    widths, feet = widths_of(necks), shapely.multipoints(necks)
    narrow, wide = shapely.STRtree(feet).query(feet, "dwithin", reach)
    return np.isin(np.arange(len(necks)), wide[widths[wide] > ratio * widths[narrow]])


def with_strips(
    narrows: Narrows,
    sizes: Sizes,
    widest: float,
    taken: shapely.Geometry,
    openings: list[shapely.LineString],
) -> tuple[shapely.Geometry, list[np.ndarray]]:
    """The floor with its sharp jambs padded, and the faces of a strip in each of its necks.

    Necks above the width `widest` get none, nor do those that cross the lines `taken`. No
    padding covers one of the `openings`.
    """

    def doorways(narrows: Narrows) -> list[_Doorway]:
        necks = narrows.necks()
        spans_a_room = (widths_of(necks) > WIDEST_DOOR) & _is_beside_a_narrower(necks, 0.5, 2)
        necks = necks[(widths_of(necks) <= widest) & ~spans_a_room]
        local = sizes(necks.mean(axis=1))
        return [_Doorway(n, narrows.walls, size) for n, size in zip(necks, local, strict=True)]

    floor, found = narrows.floor, doorways(narrows)
    reach = np.array([2 * doorway.thinnest for doorway in found])
    is_minor = _is_beside_a_narrower(np.reshape([d.ends for d in found], (-1, 2, 2)), reach, 1.5)
    wedges = [wedge for doorway in compress(found, ~is_minor) for wedge in doorway.padding()]
    exits = shapely.GeometryCollection([taken, *openings])
    if wedges := [wedge for wedge in wedges if not wedge.dwithin(exits, NOISE)]:
        rooms = polygons_of(floor.difference(shapely.union_all(wedges)).simplify(NOISE / 10))
        floor = shapely.MultiPolygon([room for room in rooms if room.area > narrows.spacing**2 / 2])
        found = doorways(Narrows(floor, narrows.spacing))
    faces = {doorway: strip for doorway in found if (strip := doorway.faces()) is not None}
    found, strips = list(faces), np.reshape(list(faces.values()), (-1, 2, 2, 2))
    is_thin = shapely.distance(*shapely.linestrings(strips).T) < [2 * d.thinnest for d in found]
    hulls = shapely.convex_hull(shapely.multipoints(strips.reshape(-1, 4, 2)))
    kept = ~shapely.dwithin(hulls, taken, 10 * NOISE)
    for first, second in shapely.STRtree(hulls).query(hulls, "dwithin", 0.05).T:
        if first < second and kept[first] and kept[second]:
            apart = scipy.spatial.distance.cdist(
                strips[first].reshape(4, 2), strips[second].reshape(4, 2)
            )
            is_crowded = ((apart > NOISE) & (apart < 0.7 * found[first].thinnest)).any()
            is_crowded |= is_thin[first] & is_thin[second]
            is_wider = found[second].width > 1.5 * found[first].width
            # Strips may share a jamb's corner, so only their insides are compared.
            overlap = hulls[first].buffer(-NOISE / 10).intersects(hulls[second])
            kept[second] = not (overlap or (is_crowded and is_wider))
    return floor, list(strips[kept])
