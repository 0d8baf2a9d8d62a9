"""A folder of results: a ParaView series and a CSV table, sample by sample."""

import hashlib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.parallel import on_each_rank, on_first_rank
from . import vtk_xml
from .files import FilePath, discard, require_room, write_whole
from .folder import SAMPLES, SERIES, TABLE, holds_results, sample_files, sample_name
from .table import header_line, number_line


@dataclass(frozen=True)
class Bookmark:
    """How far a series had come. It recognises that series wherever the folder has moved."""

    identity: str
    samples: int
    table_size: int
    digest: str


@dataclass(frozen=True)
class _Contents:
    identity: str
    entries: tuple[str, ...] = ()
    table: bytes = b""
    last_time: float = -np.inf

    def bookmark(self) -> Bookmark:
        digest = hashlib.sha256(self.table).hexdigest()
        return Bookmark(self.identity, len(self.entries), len(self.table), digest)


@dataclass(frozen=True)
class Continuation:
    """A run at `time` that has written some series, and writes anew their samples to `repeats`."""

    bookmarks: Mapping[str, Bookmark]  # by identity
    time: float
    repeats: float


class Recorder:
    """Writes `folder`/solution.pvd and `folder`/statistics.csv. All calls are collective.

    Results in the folder are an error, unless `continuation` knows them or `overwrite` is set.
    Nothing is replaced before the first `record`.
    """

    def __init__(
        self,
        folder: FilePath,
        comm: MPI.Comm,
        overwrite: bool = False,
        continuation: Continuation | None = None,
    ) -> None:
        self._comm = comm
        self._grid: vtk_xml.Grid | None = None
        self.folder = on_first_rank(comm, Path(folder).resolve)
        self._contents = on_first_rank(comm, lambda: self._open(overwrite, continuation))

    @property
    def is_empty(self) -> bool:
        return not self._contents.entries

    def bookmark(self) -> Bookmark:
        return self._contents.bookmark()

    @PETSc.Log.EventDecorator("fem_adjoint_fp.output")
    def record(
        self, time: float, fields: Mapping[str, Function], statistics: Mapping[str, float]
    ) -> None:
        """Add a sample of P1 or DG0 `fields`, unless the last one has this time already."""
        old = self._contents
        if time == old.last_time:
            return
        header = header_line(["time", *statistics])
        self._require_next(time, fields, header)
        mesh = next(iter(fields.values())).function_space().mesh()
        if self._grid is None:
            on_first_rank(self._comm, self._drop_later_samples)
        if self._grid is None or self._grid.mesh is not mesh:
            self._grid = vtk_xml.Grid(mesh)
        piece = self._grid.piece(fields)
        file = on_each_rank(self._comm, lambda: self._write_sample(piece))
        new = _Contents(
            old.identity,
            (*old.entries, vtk_xml.pvd_entry(time, f"{SAMPLES}/{file}")),
            (old.table or header) + number_line([time, *statistics.values()]),
            time,
        )
        on_first_rank(self._comm, lambda: write_whole(self.folder / TABLE, new.table))
        # The index comes last, so that it never names a file that is not whole.
        on_first_rank(self._comm, lambda: self._write_index(new))
        self._contents = new

    def _require_next(self, time: float, fields: Mapping[str, Function], header: bytes) -> None:
        if not self._contents.last_time < time < np.inf:
            raise ValueError(
                f"the series in {self.folder} has reached t = {self._contents.last_time:g} and "
                f"cannot go on with t = {time:g}; record in the order of time"
            )
        if not self.is_empty and not self._contents.table.startswith(header):
            raise ValueError(
                f"the table in {self.folder} has other columns than {header.decode().strip()}; "
                "choose another folder"
            )
        first = next(iter(fields.values()), None)
        if not isinstance(first, Function):
            raise TypeError("fields must map at least one name to a Function")
        vtk_xml.require_writable(fields, first.function_space().mesh())

    def _open(self, overwrite: bool, continuation: Continuation | None) -> _Contents:
        contents = continuation and self._continued(continuation, overwrite)
        if contents is None and holds_results(self.folder) and not overwrite:
            raise FileExistsError(
                f"{self.folder} holds results that this run does not continue; choose another "
                "folder, or pass overwrite=True to replace them"
            )
        require_room(self.folder / SERIES)
        require_room(self.folder / SAMPLES / sample_name(0, ".vtu"))
        return contents or _Contents(uuid.uuid4().hex)

    def _continued(self, run: Continuation, overwrite: bool) -> _Contents | None:
        """What the folder held when `run` last wrote to it, if it still holds that."""
        try:
            identity, samples = vtk_xml.read_pvd((self.folder / SERIES).read_bytes())
            bookmark = run.bookmarks[identity]
            table = (self.folder / TABLE).read_bytes() if bookmark.table_size else b""
        except (OSError, ParseError, LookupError, ValueError):
            return None
        kept, later = samples[: bookmark.samples], samples[bookmark.samples :]
        entries = tuple(vtk_xml.pvd_entry(*sample) for sample in kept)
        last_time = kept[-1][0] if kept else -np.inf
        contents = _Contents(identity, entries, table[: bookmark.table_size], last_time)
        if contents.bookmark() != bookmark or last_time > run.time:
            return None
        if later and later[-1][0] > run.repeats and not overwrite:
            raise FileExistsError(
                f"the series in {self.folder} goes on to t = {later[-1][0]:g}, and this run is at "
                f"t = {run.time:g}; choose another folder, or pass overwrite=True to replace the "
                "later samples"
            )
        return contents

    def _drop_later_samples(self) -> None:
        # The index first: it must name no file that is gone, and it marks the folder as this run's.
        self._write_index(self._contents)
        if self.is_empty:
            discard(self.folder / TABLE)
        else:
            write_whole(self.folder / TABLE, self._contents.table)
        for path in sample_files(self.folder, first=len(self._contents.entries)):
            discard(path)

    def _write_sample(self, piece: Element) -> str:
        """Write this rank's piece, and return the name of the file that ParaView opens."""
        number, size = len(self._contents.entries), self._comm.size
        suffixes = [f"_{rank}.vtu" for rank in range(size)] if size > 1 else [".vtu"]
        pieces = [sample_name(number, suffix) for suffix in suffixes]
        write_whole(self.folder / SAMPLES / pieces[self._comm.rank], vtk_xml.vtu(piece))
        whole = sample_name(number, ".pvtu") if size > 1 else pieces[0]
        if size > 1 and self._comm.rank == 0:
            write_whole(self.folder / SAMPLES / whole, vtk_xml.pvtu(piece, pieces))
        return whole

    def _write_index(self, contents: _Contents) -> None:
        write_whole(self.folder / SERIES, vtk_xml.pvd(contents.identity, contents.entries))
