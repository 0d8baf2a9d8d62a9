"""A figure of a building as it was understood, before anybody moves."""

from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ..discrete.cells import cell_corners, node_values
from ..discrete.facets import Facets
from ..discrete.parallel import gathered, on_first_rank
from ..output.canvas import Canvas, save_figure
from .placement import Floor
from .side_by_side import side_by_side
from .survey import Survey

_WIDTH = 12  # inches
_SIDES = np.array([[1, 2], [0, 2], [0, 1]])  # opposite each corner of a triangle


def draw_plan(path: Path, rho: Function, survey: Survey) -> None:
    """Collective."""
    V, layout = rho.function_space(), survey.layout
    comm, arrangement = V.mesh().comm, side_by_side(V, layout["parts"])
    canvas = Canvas(V, arrangement.cell_shifts)
    corners = cell_corners(V.mesh())[:, :, :2] + arrangement.cell_shifts[:, None]

    def segments(facets: Facets) -> Any:
        return gathered(comm, corners[:, _SIDES][facets.shares > 0])

    distances = node_values(_field(rho, survey.distances))[V.cell_node_map().values]
    pace, _ = Floor(V).pace(layout["zones"])
    is_slow = pace.dat.data_ro != 1
    areas: dict[str, tuple[str, Any]] = {
        "no way out": ("tab:red", gathered(comm, corners[np.isinf(distances).all(axis=1)])),
        "zone or stair": ("tab:orange", gathered(comm, corners[is_slow])),
    }
    cells: Any = gathered(comm, corners)
    density, widths = canvas.collect(rho), survey.exit_widths
    lines = [
        ("exit", "tab:green", f"{name}, {widths[name]:.3g} m", segments(survey.facets[name]))
        for name in widths
    ]
    for entrance in layout["entrances"]:
        name = entrance["name"]
        lines.append(("entrance", "tab:cyan", name, segments(survey.facets[name])))
    for counter in layout["counters"]:
        shift = arrangement.shifts.get(counter["region"] or "", 0)
        ends = np.reshape(counter["segment"], (1, 2, 2)) + shift
        lines.append(("counter", "tab:purple", counter["name"], ends))

    def draw() -> None:
        across, up = np.ptp(cells, axis=(0, 1))
        height = np.clip(0.85 * _WIDTH * up / across, 2, _WIDTH) + 1.5
        figure = Figure(figsize=(_WIDTH, height), layout="constrained")
        axes = figure.add_subplot(xlabel="m", title=f"{survey.area:.6g} m²")
        colours = canvas.draw(axes, density, cmap="Blues", vmin=0, vmax=1.5 * density.max() or 1)
        figure.colorbar(colours, label="people / m²", shrink=0.6)
        for label, (colour, shapes) in areas.items():
            if len(shapes):
                axes.add_collection(PolyCollection(shapes, fc=colour, alpha=0.4, lw=0, label=label))
        axes.add_collection(PolyCollection(cells, fc="none", ec="0.55", lw=0.25))
        axes.add_collection(LineCollection(canvas.walls(), colors="black", lw=1.5, label="wall"))
        for kind, colour, name, pieces in lines:
            axes.add_collection(LineCollection(pieces, colors=colour, lw=4, label=kind))
            place = pieces.mean(axis=(0, 1)) if len(pieces) else (np.nan, np.nan)
            style: dict[str, Any] = dict(color=colour, weight="bold", parse_math=False)
            axes.annotate(name, place, (5, 5), textcoords="offset points", **style)
        for part, (x, y) in arrangement.titles.items():
            axes.text(x, y, part, va="bottom", parse_math=False)
        if arrangement.titles:  # Each part has been moved.
            axes.set_axis_off()
        axes.margins(0.06)
        axes.autoscale_view()
        handles = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
        save_figure(path, figure, dpi=150)

    on_first_rank(comm, draw)


def _field(like: Function, values: np.ndarray) -> Function:
    field = Function(like.function_space())
    field.dat.data_wo[:] = values
    return field
