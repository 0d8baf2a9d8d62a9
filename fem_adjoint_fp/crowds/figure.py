"""A figure of an evacuation: snapshots of the crowd above the curve of who is inside and out."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from firedrake import Function
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..discrete.parallel import on_first_rank
from ..output.canvas import Canvas, save_figure
from ..output.files import FilePath
from .side_by_side import side_by_side

# In inches. Matplotlib's own layout would take longer than the drawing.
_WIDTH, _CURVES_HEIGHT = 10, 2.2
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.7, 0.1, 0.45, 0.35  # round each panel, for its labels
_BAR_WIDTH, _BAR_LABELS = 0.18, 0.8
_MOST_CURVES = 8  # for which the legend has room


class Crowd(Protocol):
    """What is read from a model such as `Hughes`."""

    rho: Function
    u: Function
    max_density: float
    outflow: dict[str, float]

    @property
    def time(self) -> float: ...

    @property
    def mass(self) -> float: ...


class CrowdFigure:
    """Follows a `crowd` in 1-D or 2-D from its present state, which is the first snapshot.

    Pass `record` as the callback of `run`. Every rank must make every call. `parts` maps titles to
    lists of the mesh's regions, such as storeys, which are then drawn side by side.

    Attributes:
        times: The recorded times.
        masses: The mass inside at those times.
        outflows: At each of them, the mass gone through each exit.
        snapshots: The densities kept by `snapshot`, by time.
        peak: The highest recorded density at each vertex.

    Examples:
        >>> crowd = fp.Hughes(rho, exits=2)
        >>> figure = fp.CrowdFigure(crowd)
        >>> crowd.run(0.5, callback=figure.record)
        >>> print(round(figure.time_at(0.9), 3))
        0.4
        >>> figure.save("crowd.png")
    """

    def __init__(self, crowd: Crowd, parts: Mapping[str, list[str]] | None = None) -> None:
        self._crowd, V = crowd, crowd.rho.function_space()
        arrangement = side_by_side(V, parts) if parts else None
        self._canvas = Canvas(V, arrangement.cell_shifts if arrangement else None)
        self._titles = arrangement.titles if arrangement else {}
        self.times: list[float] = []
        self.masses: list[float] = []
        self.outflows: list[list[float]] = []
        self.snapshots: dict[float, Function] = {}
        self.peak = crowd.rho.copy(deepcopy=True)
        self.record(crowd)
        self.snapshot()

    def record(self, crowd: Crowd) -> None:
        """Add the present state of `crowd` to the curves and to the peak density."""
        self.times.append(crowd.time)
        self.masses.append(crowd.mass)
        self.outflows.append(list(crowd.outflow.values()))
        np.maximum(self.peak.dat.data_ro, crowd.rho.dat.data_ro, out=self.peak.dat.data)

    def snapshot(self) -> None:
        """Keep the present density for `save`."""
        self.snapshots[self._crowd.time] = self._crowd.rho.copy(deepcopy=True)

    def time_at(self, mass: float) -> float:
        """When the mass inside first fell to `mass`; NaN if it has not."""
        reached = np.flatnonzero(np.array(self.masses) <= mass)
        if len(reached) == 0:
            return np.nan
        pair = [reached[0], max(reached[0] - 1, 0)]
        return float(np.interp(mass, np.take(self.masses, pair), np.take(self.times, pair)))

    def save(
        self,
        path: FilePath,
        times: Sequence[float] | None = None,
        peak: bool = False,
        si_units: bool = False,
    ) -> None:
        """Draw the snapshots nearest to `times` (default: all), and with `peak` the peak density.

        `path` is the file, and `si_units` labels the axes in metres, seconds and people.
        """
        kept = np.array(list(self.snapshots))
        chosen = kept if times is None else [kept[np.abs(kept - time).argmin()] for time in times]
        fields = {f"t = {time:.4g}{' s' * si_units}": self.snapshots[time] for time in chosen}
        if peak:
            fields["peak density"] = self.peak
        panels = {title: self._canvas.collect(field) for title, field in fields.items()}
        at_exit = self._canvas.collect(self._crowd.u) == 0
        on_first_rank(
            self.peak.comm,
            lambda: save_figure(path, self._figure(panels, at_exit, si_units), dpi=100),
        )

    def _figure(self, panels: dict[str, np.ndarray], at_exit: np.ndarray, si_units: bool) -> Figure:
        sides = np.ptp(self._canvas.points(np.ones_like(at_exit)), axis=0)
        exits = self._canvas.points(at_exit)
        aspect = np.clip(sides[1] / sides[0], 0.1, 2) if len(sides) > 1 else 0.4
        columns = min(len(panels), 1 if aspect < 0.15 else 2 if aspect < 0.6 else 3)
        rows = -(-len(panels) // columns)
        column = (_WIDTH - (_BAR_WIDTH + _BAR_LABELS) * (len(sides) > 1)) / columns
        left = _RIGHT if self._titles else _LEFT  # Storeys have no axes.
        width = column - left - _RIGHT
        row = min(width * aspect, 4) + _ABOVE + _BELOW
        bottom = _CURVES_HEIGHT + _ABOVE + _BELOW
        figure = Figure(figsize=(_WIDTH, bottom + rows * row))

        def add_axes(*box: float) -> Axes:
            return figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))

        grid = [
            add_axes(i * column + left, bottom + j * row + _BELOW, width, row - _ABOVE - _BELOW)
            for j in reversed(range(rows))
            for i in range(columns)
            if (rows - 1 - j) * columns + i < len(panels)
        ]
        walls = self._canvas.walls() if len(sides) > 1 else []
        highest = self._crowd.max_density
        for axes, (title, density) in zip(grid, panels.items(), strict=True):
            axes.set_title(title, y=1, pad=14 if self._titles else 6)
            if len(sides) == 1:
                self._canvas.draw(axes, density)
                axes.set(ylim=(0, 1.02 * highest), ylabel="density")
            else:
                colours = self._canvas.draw(axes, density, vmin=0, vmax=highest, cmap="magma_r")
                axes.add_collection(LineCollection(walls, colors="black", lw=0.6))
                axes.plot(*exits[:, :2].T, "s", color="tab:green", ms=3, clip_on=False)
            if self._titles:
                axes.set_axis_off()
            for part, (x, y) in self._titles.items():
                axes.text(x, y, part, va="bottom", size="small", parse_math=False)
        if len(sides) > 1:
            height = rows * row - _ABOVE - _BELOW
            bar = add_axes(columns * column, bottom + _BELOW, _BAR_WIDTH, height)
            figure.colorbar(colours, cax=bar, label="people / m²" if si_units else "density")
        curves = add_axes(_LEFT + 0.1, _BELOW + 0.2, _WIDTH - _LEFT - 0.4, _CURVES_HEIGHT)
        self._draw_curves(curves, si_units)
        return figure

    def _draw_curves(self, axes: Axes, si_units: bool) -> None:
        axes.plot(self.times, self.masses, color="black", label="inside")
        curves = dict(zip(self._crowd.outflow, np.transpose(self.outflows), strict=True))
        if len(curves) > _MOST_CURVES:
            curves = {f"all {len(curves)} exits": np.sum(self.outflows, axis=1)}
        for name, gone in curves.items():
            # A dollar sign would start a formula.
            axes.plot(self.times, gone, label="out through " + name.replace("$", r"\$"))
        axes.set(xlabel="time (s)" if si_units else "time", ylabel="people" if si_units else "mass")
        axes.set_ylim(bottom=0)
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        _add_legend_beside(axes)


def _add_legend_beside(axes: Axes) -> None:
    """The curves may pass anywhere, so they give up some of their width: at most half."""
    legend = axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    share = min(legend.get_window_extent().width / axes.get_window_extent().width, 0.5)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left, bottom, width * (1 - share), height))
