"""A folder of results: a ParaView series and a CSV table, sample by sample."""

import hashlib
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from firedrake import Function
from mpi4py import MPI

from . import vtk_xml
from .corners import require_writable
from .files import FilePath, discard, on_each_rank, on_first_rank, require_room, write_whole
from .folder import SAMPLES, SERIES, TABLE, holds_results, sample_files, sample_name
from .table import header_line, number_line


@dataclass(frozen=True)
class Bookmark:
    """How far a series had come. It recognises that series wherever the folder has moved."""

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
        digest = hashlib.sha256(self.identity.encode() + self.table).hexdigest()
        return Bookmark(len(self.entries), len(self.table), digest)


class Recorder:
    """Writes `folder`/series.pvd and `folder`/statistics.csv. All calls are collective.

    A series in the folder that one of `bookmarks` recognises is continued from that bookmark, if
    that is not past the time `start`. Any other is an error, unless `overwrite` is set. Nothing is
    replaced before the first `record`.
    """

    def __init__(
        self,
        folder: FilePath,
        comm: MPI.Comm,
        overwrite: bool = False,
        bookmarks: Iterable[Bookmark] = (),
        start: float = np.inf,
    ) -> None:
        self._comm = comm
        self._grid: vtk_xml.Grid | None = None
        self.folder = on_first_rank(comm, Path(folder).resolve)
        self._contents = on_first_rank(comm, lambda: self._open(overwrite, bookmarks, start))

    @property
    def is_empty(self) -> bool:
        return not self._contents.entries

    def bookmark(self) -> Bookmark:
        return self._contents.bookmark()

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
        require_writable(fields, first.function_space().mesh())

    def _open(self, overwrite: bool, bookmarks: Iterable[Bookmark], start: float) -> _Contents:
        contents = self._recognised(bookmarks)
        if contents is None or contents.last_time > start:
            if holds_results(self.folder) and not overwrite:
                raise FileExistsError(
                    f"{self.folder} holds results that this run does not continue; choose another "
                    "folder, or pass overwrite=True to replace them"
                )
            contents = _Contents(uuid.uuid4().hex)
        require_room(self.folder / SERIES)
        require_room(self.folder / SAMPLES / sample_name(0, ".vtu"))
        return contents

    def _recognised(self, bookmarks: Iterable[Bookmark]) -> _Contents | None:
        """What the folder held at the latest of `bookmarks` that was made in it."""
        try:
            identity, samples = vtk_xml.read_pvd((self.folder / SERIES).read_bytes())
            table = (self.folder / TABLE).read_bytes()
        except (OSError, ParseError, LookupError, ValueError):
            return None
        for bookmark in sorted(bookmarks, key=lambda bookmark: -bookmark.samples):
            if kept := samples[: bookmark.samples]:
                entries = tuple(vtk_xml.pvd_entry(*sample) for sample in kept)
                contents = _Contents(identity, entries, table[: bookmark.table_size], kept[-1][0])
                if contents.bookmark() == bookmark:
                    return contents
        return None

    def _drop_later_samples(self) -> None:
        if holds_results(self.folder):
            self._write_index(self._contents)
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
        write_whole(self.folder / TABLE, contents.table)
        write_whole(self.folder / SERIES, vtk_xml.pvd(contents.identity, contents.entries))
