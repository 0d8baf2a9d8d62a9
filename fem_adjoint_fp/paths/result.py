"""What `sample_paths` returns, and its files for ParaView."""

import uuid
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..discrete.parallel import on_first_rank
from ..models.arguments import checked_flag
from ..output import vtk_xml
from ..output.files import FilePath, discard, require_room, write_whole

LINES, POINTS = "paths.vtu", "points.pvd"


@dataclass(frozen=True, eq=False)
class Paths:
    """The result of `sample_paths`. Every rank has all of it.

    Attributes:
        times: The `samples` + 1 times, from 0.
        positions: By sample, path and axis. They are NaN once a path has left for good.
        parts: By sample and path, the part of a system that the path is in: 0 for one equation.
        exit_times: When each path first left, or inf if it is still inside.
        exits: The label of that exit, as in a model's `outflow`, or "".
        exit_points: Where it left, or NaN.
        steps: The number of steps. A path divides them further near exits and bends.
    """

    times: np.ndarray = field(repr=False)
    positions: np.ndarray = field(repr=False)
    parts: np.ndarray = field(repr=False)
    exit_times: np.ndarray = field(repr=False)
    exits: np.ndarray = field(repr=False)
    exit_points: np.ndarray = field(repr=False)
    steps: int
    _jumps: np.ndarray = field(repr=False)  # by sample and path: over a seam, or by a restart
    _comm: MPI.Comm = field(repr=False)

    def write(self, folder: FilePath, overwrite: bool = False) -> None:
        """Write the lines `folder`/paths.vtu and the moving points `folder`/points.pvd.

        Earlier paths in the folder are an error, unless `overwrite` is set. Collective.
        """
        may_replace = checked_flag(overwrite, "overwrite")
        on_first_rank(self._comm, lambda: self._write(Path(folder), may_replace))

    def _write(self, folder: Path, overwrite: bool) -> None:
        if not overwrite and any((folder / name).exists() for name in (LINES, POINTS)):
            raise FileExistsError(f"{folder} holds earlier paths; pass overwrite=True")
        require_room(folder / "points" / POINTS)
        for old in [folder / POINTS, *(folder / "points").glob("sample_*.vtu")]:
            discard(old)
        is_inside, entries = ~np.isnan(self.positions[..., 0]), []
        for k, time in enumerate(self.times):
            paths, name = np.flatnonzero(is_inside[k]), f"points/sample_{k:06d}.vtu"
            cells = np.arange(len(paths))[:, None]
            piece = vtk_xml.loose_piece(self.positions[k, paths], cells, {"path": paths})
            write_whole(folder / name, vtk_xml.vtu(piece))
            entries.append(vtk_xml.pvd_entry(time, name))
        write_whole(folder / POINTS, vtk_xml.pvd(uuid.uuid4().hex, entries))

        # A line ends at its exit, unless the path had restarted before.
        is_end = np.zeros_like(is_inside)
        is_end[1:] = is_inside[:-1] & ~is_inside[1:] & (self.exit_times >= self.times[:-1, None])
        paths, samples = np.nonzero((is_inside | is_end).T)
        ends = is_end[samples, paths]
        points = np.where(ends[:, None], self.exit_points[paths], self.positions[samples, paths])
        times = np.where(ends, self.exit_times[paths], self.times[samples])
        later = np.flatnonzero((samples > 0) & ~self._jumps[samples, paths])
        segments, data = np.column_stack([later - 1, later]), {"time": times, "path": paths}
        write_whole(folder / LINES, vtk_xml.vtu(vtk_xml.loose_piece(points, segments, data)))
