"""What a plan's file holds: shapes, and the part that their names give them."""

import re
import unicodedata
from dataclasses import dataclass

import shapely


@dataclass(frozen=True)
class Shape:
    """One polygon, line or point."""

    geometry: shapely.Geometry
    name: str | None = None
    role: str | None = None  # One of `limits.LAYER_ROLES`, or "guides" for what is not built.
    levels: tuple[str, ...] = ()
    system: str | None = None  # Its coordinate system, as declared.

    @property
    def is_area(self) -> bool:
        return isinstance(self.geometry, shapely.Polygon)

    @property
    def is_line(self) -> bool:
        return isinstance(self.geometry, shapely.LineString)


_VOCABULARY = {
    "exits": "exit egress ausgang ausgange sortie salida uscita",
    "doors": "door doorway opening gate tur turen tuer tueren porte puerta porta",
    "starts": "start distribution spawn source origin people occupant agent crowd",
    "walls": "wall obstacle obstruction column col pillar partition barrier fence hole "
    "railing wand wande waende hindernis hindernisse stutze stutzen mur muro pared",
    "floor": "walkable walkablearea floor floorplan outline boundary perimeter outerwall geometry "
    "room hall corridor lobby gallery raum raume grundriss",
    "guides": "text txt dim dimension anno annotation label sign signage note title grid axis "
    "defpoint journey waypoint parameter route path counter arrow iden",
}
_ROLES = {word: role for role, words in _VOCABULARY.items() for word in words.split()}
# These keep their sense at the end of a compound, such as "drywall" or "Notausgang".
_HEADS = ("wall", "wand", "wande", "waende", "obstacle", "exit", "ausgang", "ausgange")
_QUALIFIERS = {"area", "zone", "line", "north", "south", "east", "west", "left", "right", "main"}


def words_of(name: str) -> list[str]:
    """In lower case and without accents. Numbers and single letters only count things."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", errors="ignore").decode()
    words = []
    for run in re.findall("[A-Za-z]+", plain):
        is_known = run.lower().removesuffix("s") in _ROLES
        words += [run] if is_known else re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", run)
    return [word.lower() for word in words if len(word) > 1]


def role_of(name: str) -> str | None:
    """The last word decides: a "north exit" is an exit, and an "exit hall" is floor."""
    roles = [_role_of_word(word) for word in words_of(name) if word not in _QUALIFIERS]
    if not roles:
        return None
    if roles[-1] == "doors" and "exits" in roles:
        return "exits"
    # To take "wall of the hall" or "wall outline" for floor would lose a wall.
    if roles[0] in ("walls", "doors") and roles[-1] in (None, "floor", "walls"):
        return roles[0]
    return roles[-1] or ("walls" if "walls" in roles else None)


def line_role_of(name: str) -> str | None:
    """For a line or a layer, which cannot be a room: "exit to the yard" is an exit as well."""
    role = role_of(name)
    is_exit = any(_role_of_word(word) == "exits" for word in words_of(name)[:1])
    return "exits" if is_exit and role in (None, "floor") else role


def _role_of_word(word: str) -> str | None:
    singular = word.removesuffix("s")
    heads = (head for head in _HEADS if singular.endswith(head))
    return _ROLES.get(word) or _ROLES.get(singular) or _ROLES.get(next(heads, ""))
