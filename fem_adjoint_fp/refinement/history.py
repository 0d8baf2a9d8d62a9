"""The numbers on each mesh, and what their changes say of their error."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from firedrake import ConvergenceError, Function, MeshGeometry

from ..errors import Picklable

_BEST_RATIO = 4  # of two changes, at second order; a greater one is luck
_WORST_RATIO = 1.25  # Changes that shrink less count eightfold, which lets mere rounding pass.
_SAFETY = 2  # since the ratio itself still changes from mesh to mesh


class Level(NamedTuple):
    """One solve. `is_uniform` says whether its mesh came from splitting every cell."""

    vertices: int
    value: Any
    error: Any
    is_uniform: bool
    seconds: float


def estimate(
    earlier: list[Level], value: np.ndarray, is_uniform: bool, gap_ratio: float
) -> np.ndarray:
    """Richardson's: the sum of the changes that are still to come.

    After a local round, a uniform one has no ratio of changes. That by which the gaps of the
    fields have fallen stands in, but the number is not trusted beyond the first order.
    """
    if len(earlier) < 2:
        return np.full_like(value, np.inf)
    before, last = earlier[-1].value - earlier[-2].value, value - earlier[-1].value
    with np.errstate(all="ignore"):
        ratio = np.where(before * last < 0, np.minimum(-before / last, 2), np.abs(before / last))
    if is_uniform and not earlier[-1].is_uniform:
        # One local round is too small a step to show that the last change is no accident.
        half = min(earlier[:-1], key=lambda level: abs(2 * level.vertices - earlier[-1].vertices))
        before = earlier[-1].value - half.value
    if is_uniform != earlier[-1].is_uniform:
        ratio = np.minimum(gap_ratio, 1 + _SAFETY)
    change = np.maximum(np.abs(last), np.abs(before) / _BEST_RATIO)
    return _SAFETY * change / (np.clip(np.nan_to_num(ratio), _WORST_RATIO, _BEST_RATIO) - 1)


@dataclass
class Refinement:
    """What `refine` found.

    Attributes:
        value, error: The numbers on the last mesh, and an estimate of their absolute error.
        mesh, fields: That mesh, and the Functions that `solve` returned on it.
        history: For each mesh its `vertices`, `value`, `error`, `is_uniform` and `seconds`.
        geometry: What the numbers are for: the shapes of the Gmsh "script", a "sphere" or circle,
            or the "polygon" of the first mesh.
    """

    value: Any
    error: Any
    mesh: MeshGeometry = field(repr=False)
    fields: list[Function] = field(repr=False)
    history: list[Level] = field(repr=False)
    geometry: str

    def plot(self, axes: Any = None) -> Any:
        """Draw each number, with its error bars, over the vertices. Returns Matplotlib's axes."""
        from matplotlib import pyplot

        axes = axes or pyplot.subplots()[1]
        vertices, values, errors, *_ = zip(*self.history, strict=True)
        for value, error in zip(*(np.c_[list(part)].T for part in (values, errors)), strict=True):
            axes.errorbar(vertices, value, np.where(np.isfinite(error), error, np.nan), marker="o")
        axes.set(xscale="log", xlabel="vertices", ylabel="value")
        axes.tick_params(axis="x", which="minor", labelbottom=False)  # They would overlap.
        return axes


class NotSettled(Picklable, ConvergenceError):
    """The tolerance was not reached. `value`, `error` and `history` are those of `result`."""

    def __init__(self, cause: str, result: Refinement) -> None:
        rows = [
            f"  {level.vertices:,} vertices: {level.value} ± {level.error}"
            for level in result.history
        ]
        super().__init__("\n".join([f"{cause}. So far:", *rows]))
        self.result, self.history = result, result.history
        self.value, self.error = result.value, result.error

    def __reduce__(self) -> tuple[Any, ...]:
        """A mesh cannot be pickled."""
        return *super().__reduce__()[:2], vars(self) | {"result": None}
