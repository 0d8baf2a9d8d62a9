"""The vertices where paths end, and the values of u and ρ there."""

from collections.abc import Sequence

import numpy as np
from firedrake import DirichletBC
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import Condition, absorbing_facets
from ..discrete.parallel import anywhere
from ..stepping.pins import Dirichlet


class Held:
    """Both fields are 0 there unless a `DirichletBC` says otherwise.

    `doors` marks the vertices of each boundary by its label. No vertex has two.
    """

    def __init__(self, V: Space, for_rho: Sequence[Condition], for_u: Sequence[Condition]) -> None:
        self._comm, self._size = V.mesh().comm, V.dof_dset.size
        self._pins = [
            [Dirichlet(bc) for bc in conditions if isinstance(bc, DirichletBC)]
            for conditions in (for_u, for_rho)
        ]
        self.doors: dict[str, np.ndarray] = {}
        self.vertices = np.zeros(self._size, dtype=bool)
        fluxes = [bc for bc in for_rho if not isinstance(bc, DirichletBC)]
        for label, facets in absorbing_facets(V, fluxes).items():
            self._add(label, facets.measure > 0)
        self._absorbing = list(self.doors.values())
        for pin in (*self._pins[1], *self._pins[0]):
            self._add(pin.label, np.isin(np.arange(self._size), pin.vertices))

    def values(self) -> np.ndarray:
        """u and ρ at `vertices`, at the clock's time."""
        fields = np.zeros((2, self._size))
        for field, pins in zip(fields, self._pins, strict=True):
            for pin in pins:
                pin.refresh()
                field[pin.vertices] = pin.values
        # Boundaries share their corners, so only a door filled all over is a contradiction.
        filled = fields[1] != 0
        if anywhere(self._comm, fields[1] < 0) or any(
            anywhere(self._comm, door) and not anywhere(self._comm, door & ~filled)
            for door in self._absorbing
        ):
            raise ValueError(
                "a DirichletBC in bcs gives the density, which may not be negative and is 0 on an "
                "Absorbing boundary; the cost of leaving is a DirichletBC in value_bcs"
            )
        return fields[:, self.vertices]

    def _add(self, label: str, marked: np.ndarray) -> None:
        self.doors[label] = self.doors.get(label, False) | (marked & ~self.vertices)
        self.vertices |= marked
