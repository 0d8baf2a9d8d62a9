"""Physical names of boundaries and regions, and their translation to Firedrake's ids."""

import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from firedrake import DirichletBC, MeshGeometry
from ufl.core.expr import Expr

from ..discrete.internals import coarsest_mesh

Where = str | int | Iterable[str | int]
PhysicalNames = dict[str, dict[str, list[int]]]

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"
_ATTRIBUTE = "fem_adjoint_fp_physical_names"


def physical_names(mesh: MeshGeometry) -> PhysicalNames:
    """Return a copy of the ids of each named boundary and region of `mesh`, fit for JSON.

    Examples:
        >>> fp.physical_names(V.mesh())
        {'boundaries': {}, 'regions': {}}
    """
    # Refinement keeps the ids, so the names of a hierarchy's coarsest mesh hold on all its levels.
    for known in (mesh, coarsest_mesh(mesh)):
        if (names := known.topology_dm.getAttr(_ATTRIBUTE)) is not None:
            return _copy(names)
    return _copy({})


def set_physical_names(
    mesh: MeshGeometry, names: Mapping[str, Mapping[str, Iterable[int]]]
) -> None:
    """Replace the names by `names`, laid out as `physical_names` returns them."""
    # They live on the topology, so a mesh made from moved coordinates has them too.
    mesh.topology_dm.setAttr(_ATTRIBUTE, _copy(names))


def boundary_ids(mesh: MeshGeometry, where: Where) -> dict[str, tuple[int, ...] | None]:
    """Return the ids of facets of `mesh`, by the label of each item of `where`. Collective.

    An item is a name, an id, or "on_boundary", which maps to None. Any other raises ValueError.

    Examples:
        >>> fp.boundary_ids(V.mesh(), [2, "on_boundary"])
        {'2': (2,), 'on_boundary': None}
    """
    groups = _Groups(mesh, "boundary", FACET_LABEL, physical_names(mesh)["boundaries"])
    found: dict[str, tuple[int, ...] | None] = {}
    for item in groups.items(where):
        if isinstance(item, str) and item == "on_boundary":
            if not mesh.comm.allreduce(mesh.exterior_facets.set.size):
                raise ValueError(
                    f"'on_boundary' selects nothing: this mesh has no boundary. {groups.known()}"
                )
            found[item] = None
        else:
            label, ids = groups.look_up(item)
            found[label] = ids
    return found


def region_ids(mesh: MeshGeometry, where: Where) -> dict[str, tuple[int, ...]]:
    """Return the ids of cells of `mesh`, by the label of each name or id in `where`. Collective.

    An unknown one raises ValueError.

    Examples:
        >>> fp.region_ids(fp.load_mesh("meshes/two_door_room.msh"), "room")
        {'room': (4,)}
    """
    groups = _Groups(mesh, "region", CELL_LABEL, physical_names(mesh)["regions"])
    return dict(groups.look_up(item) for item in groups.items(where))


def ids_in_use(mesh: MeshGeometry, label: str) -> list[int]:
    """Those that any rank's facets or cells have under this label. Collective."""
    plex = mesh.topology_dm
    values = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    in_use = [value for value in values if plex.getStratumSize(label, value)]
    return sorted(set().union(*mesh.comm.allgather(in_use)))


def listed(given: Any) -> list[Any]:
    """One item, several, or none."""
    if given is None or given is False:
        return []
    if isinstance(given, str | bytes | DirichletBC | Expr) or not isinstance(given, Iterable):
        return [given]
    # A set has another order on each rank.
    return sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)


class _Groups:
    """The facet groups or the cell groups of a mesh, on all ranks together."""

    def __init__(
        self, mesh: MeshGeometry, kind: str, label: str, names: dict[str, list[int]]
    ) -> None:
        self.kind, self.ids = kind, ids_in_use(mesh, label)
        self.names = {
            name: present
            for name, ids in names.items()
            if (present := tuple(value for value in ids if value in self.ids))
        }

    def items(self, where: Where) -> list[object]:
        if not (items := listed(where)):
            raise ValueError(f"The list is empty: give at least one {self.kind}. {self.known()}")
        return items

    def look_up(self, item: object) -> tuple[str, tuple[int, ...]]:
        if isinstance(item, str):
            for name, ids in self.names.items():
                # An accented letter has two spellings in Unicode.
                if unicodedata.normalize("NFC", name) == unicodedata.normalize("NFC", item):
                    return name, ids
            if item.isdecimal():  # An id from a command line.
                item = int(item)
        if isinstance(item, Integral) and not isinstance(item, bool) and int(item) in self.ids:
            ids = (int(item),)
            return next((n for n in self.names if self.names[n] == ids), str(item)), ids
        shown = repr(item) if isinstance(item, str) else item
        raise ValueError(f"The mesh has no {self.kind} {shown}. {self.known()}")

    def known(self) -> str:
        if not self.ids:
            return f"No {self.kind} of it has a name or an id; add a physical group to the mesh."
        ids = ", ".join(map(str, self.ids))
        if not self.names:
            return f"Known ids: {ids}; it has no names."
        return f"Known names: {', '.join(map(repr, self.names))}; known ids: {ids}."


def _copy(names: Mapping[str, Mapping[str, Iterable[int]]]) -> PhysicalNames:
    return {
        kind: {name: [int(value) for value in ids] for name, ids in names.get(kind, {}).items()}
        for kind in ("boundaries", "regions")
    }
