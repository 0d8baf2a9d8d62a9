"""What a model was given and does not follow by itself: a change is refused, or reported."""

from collections.abc import Sequence
from typing import Any

from firedrake import Constant, DirichletBC, Function, SpatialCoordinate
from ufl.core.expr import Expr

from ..boundary import Absorbing, Condition, Conditions, region_indicators, split_regions
from ..coefficients import call_by_name
from ..discrete.fixed_data import FixedData
from ..discrete.internals import boundary_value
from ..discrete.watch import Watch


class Given:
    def __init__(self, states: Sequence[Function]) -> None:
        self._states, self._V = states, states[0].function_space()
        self._fixed: list[FixedData] = []
        self._values: list[tuple[DirichletBC, Expr]] = []

    def fix(self, name: str, data: Any) -> None:
        self._fixed.append(FixedData(self._V.mesh().comm, name, data, self._states))

    def add(self, bcs: Conditions) -> None:
        for bc in [bcs] if isinstance(bcs, Condition) else bcs or ():
            if isinstance(bc, DirichletBC):
                self._values.append((bc, boundary_value(bc)))
                continue
            # A loss in a region is a source, and follows its data as sources do.
            if not isinstance(bc, Absorbing) or bc.rate is None:
                moving = [part for part in split_regions(bc.where)[1] if callable(part.where)]
                for indicator in region_indicators(self._V, moving).values():
                    self.fix("a Region", indicator)
            if isinstance(bc, Absorbing) and (restart := bc.restart) is not None:
                if callable(restart) and not isinstance(restart, Expr):
                    restart = call_by_name(restart, "restart", x=SpatialCoordinate(self._V.mesh()))
                self.fix("a restart", restart)

    def check(self) -> None:
        for data in self._fixed:
            data.check()

    def has_new_signal(self, clock: Constant) -> bool:
        """Whether a `DirichletBC` got a value that holds the `clock`, since the last call."""
        found = False
        for k, (bc, old) in enumerate(self._values):
            if (new := boundary_value(bc)) is not old:
                self._values[k] = bc, new
                found |= clock in Watch(self._V.mesh().comm, new)
        return found
