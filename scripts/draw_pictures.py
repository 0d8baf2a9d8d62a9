"""Draws the manual's pictures anew, by running the demos and the pages that they belong to.

Usage: python scripts/draw_pictures.py [FOLDER]. Runs that FOLDER already holds are not repeated.
benchmarks/convergence.py draws convergence.png, and paraview.png is a screenshot.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

ROOT = Path(__file__).resolve().parent.parent
IMAGES = ROOT / "docs/images"
PAGES = ["tutorial/hamiltonian.md", "tutorial/game.md", "recipes/drawing.md"]
# The README's panels: the run, how far into its series, the field and the colours.
FIELDS = {
    "Diffusion": ("three_wells", 0, "exit probability", "coolwarm"),
    "Optimal control": ("boat", 0, "value function", "viridis"),
    "Mean-field games": ("crowd_with_foresight", 0.1, "density", "YlGnBu"),
    "Crowds": ("drawing", 0.15, "density", "magma_r"),
}


def programs():
    """The name and the command of each run, which writes to its working folder."""
    for name in re.findall(r"\(\.\./demos/(\w+)\.py\)", (ROOT / "docs/gallery.md").read_text()):
        yield name, [sys.executable, ROOT / f"demos/{name}.py"]
    for page in PAGES:
        text = (ROOT / "docs" / page).read_text()
        languages, code = zip(*re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text), strict=True)
        yield Path(page).stem, [languages[0], "-c", "\n".join(code)]


def triangles_and_values(folder, share, field):
    series = sorted(folder.rglob("*.pvd"))[0]
    samples = re.findall(r'file="(.*?)"', series.read_text())
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(series.parent / samples[int(share * len(samples))]))
    reader.Update()
    grid = reader.GetOutput()
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 3)
    return x, y, cells, vtk_to_numpy(grid.GetPointData().GetArray(field))


def draw_fields(work):
    panels = [triangles_and_values(work / run, *which) for run, *which, _ in FIELDS.values()]
    widths = [(x.max() - x.min()) / (y.max() - y.min()) for x, y, *_ in panels]
    figure = Figure(figsize=(11, 2), layout="constrained")
    row = figure.subplots(1, len(panels), width_ratios=widths)
    for axes, panel, (title, (*_, colours)) in zip(row, panels, FIELDS.items(), strict=True):
        x, y, cells, values = panel
        triangles = Triangulation(x, y, cells)
        axes.tripcolor(triangles, values, shading="gouraud", cmap=colours)
        axes.tricontour(triangles, values, levels=8, colors="black", linewidths=0.3, alpha=0.4)
        ends = np.stack([triangles.triangles, np.roll(triangles.triangles, -1, axis=1)])
        walls = ends[:, triangles.neighbors < 0]
        axes.plot(x[walls], y[walls], color="black", linewidth=0.8)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(IMAGES / "fields.png", dpi=130, bbox_inches="tight")


def main(work):
    for name, command in programs():
        folder = work / name
        if not any(folder.rglob("*.png")):
            print("Running", name, flush=True)
            shutil.copytree(ROOT / "meshes", folder / "meshes", dirs_exist_ok=True)
            subprocess.run(command, cwd=folder, check=True)
        for picture in folder.rglob("*.png"):
            shutil.copy(picture, IMAGES)
    draw_fields(work)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve())
