"""Checkpoints: a Firedrake CheckpointFile with a mesh, P1 fields, and one record in JSON.

Every later release must open every version of this format. docs/restart.md describes it.
"""

import errno
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import COMM_WORLD, CheckpointFile, Function, MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.parallel import on_first_rank
from ..meshing.names import physical_names, set_physical_names
from .files import FilePath, discard, draft_of, require_room, writing

FORMAT_VERSION = 1
_RECORD = "fem_adjoint_fp"
_LONGEST_PATH = 200  # bytes
_HDF5_FAILURES = (OSError, RuntimeError, LookupError, PETSc.Error)


class Checkpoint:
    """What `model.save` or `model.run(checkpoint=...)` wrote, on any number of ranks. Collective.

    Args:
        path: The file.
        comm: The ranks that share the mesh.

    Attributes:
        path: The absolute path of the file.
        mesh: The mesh, with its physical names.
        fields: The "density" and the "value function", as far as the model has them.
        time: The model's time.
        metadata: The model's `metadata`.

    Raises:
        ValueError, FileNotFoundError: The file is damaged, of a later format, or missing.

    Examples:
        >>> fp.Hughes(rho, exits=2).save("state.h5")
        >>> list(fp.Checkpoint("state.h5").fields)
        ['density', 'value function']
    """

    def __init__(self, path: FilePath, comm: MPI.Comm = COMM_WORLD) -> None:
        self.path = on_first_rank(comm, Path(path).resolve)
        record = on_first_rank(comm, lambda: _read_record(self.path))
        try:
            with _opened(self.path, "r", comm) as file:
                self.mesh = file.load_mesh(record["mesh"])
                self.fields = _load(file, self.mesh, "field", record["fields"])
                attached = _load(file, self.mesh, "metadata", record["metadata_fields"])
        except _HDF5_FAILURES as error:
            raise _damaged(self.path) from error
        set_physical_names(self.mesh, record["physical_names"])
        self.time: float = record["time"]
        self.metadata: dict[str, Any] = record["metadata"] | attached
        self._progress: dict[str, Any] = record["progress"]


def write_checkpoint(
    path: Path,
    time: float,
    fields: Mapping[str, Function],
    metadata: Mapping[str, Any],
    progress: Mapping[str, Any],
) -> None:
    """At every moment `path` holds either its old content or all of the new. Collective."""
    V = next(iter(fields.values())).function_space()
    mesh, draft = V.mesh(), draft_of(path)
    attached = {key: value for key, value in metadata.items() if isinstance(value, Function)}
    for key, field in attached.items():
        if field.function_space() != V:
            raise TypeError(f"the Function metadata[{key!r}] must be in the model's P1 space")
    record = {
        "version": FORMAT_VERSION,
        "mesh": mesh.name,
        "physical_names": physical_names(mesh),
        "time": time,
        "fields": list(fields),
        "metadata_fields": list(attached),
        "metadata": {key: value for key, value in metadata.items() if key not in attached},
        "progress": progress,
    }
    text = on_first_rank(mesh.comm, lambda: json.dumps(record, default=_plain).encode())
    # HDF5 does not survive a full disk, least of all in parallel, so ask for the room first.
    size = _largest_size(mesh, len(fields) + len(attached)) + len(text)
    on_first_rank(mesh.comm, lambda: require_room(path, size))
    try:
        with writing(path), _opened(draft, "w", mesh.comm) as file:
            file.save_mesh(mesh)
            _save(file, "field", fields)
            _save(file, "metadata", attached)
        on_first_rank(mesh.comm, lambda: _complete(draft, text, path))
    except (RuntimeError, PETSc.Error) as error:
        cure = "see whether the disk is full, or write elsewhere"
        raise OSError(errno.EIO, f"cannot write {path} (HDF5 failed): {cure}") from error
    finally:
        if mesh.comm.rank == 0:
            discard(draft)


@contextmanager
def _opened(path: Path, mode: str, comm: MPI.Comm) -> Iterator[CheckpointFile]:
    """PETSc would expand ${...} in a name, and Open MPI aborts on a long one: those get a link."""
    name = str(path)
    with ExitStack() as stack:
        if "${" in name or not name.isprintable() or len(os.fsencode(name)) > _LONGEST_PATH:
            name = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "checkpoint.h5")
            os.symlink(path, name)
        yield stack.enter_context(CheckpointFile(name, mode, comm=comm))


def _save(file: CheckpointFile, group: str, fields: Mapping[str, Function]) -> None:
    # By number, since HDF5 would take a slash in a name for a path.
    for number, field in enumerate(fields.values()):
        file.save_function(field, name=f"{group}_{number}")


def _load(
    file: CheckpointFile, mesh: MeshGeometry, group: str, names: list[str]
) -> dict[str, Function]:
    fields = {name: file.load_function(mesh, f"{group}_{k}") for k, name in enumerate(names)}
    for name, field in fields.items():
        field.rename(name)
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(
        f"metadata cannot hold a {type(value).__name__}; use numbers, strings, lists, dicts and "
        "arrays, and put a Function directly under a key"
    )


def _largest_size(mesh: MeshGeometry, fields: int) -> int:
    """A bound in bytes on what CheckpointFile writes."""
    points = mesh.comm.allreduce(mesh.topology_dm.getChart()[1])
    vertices = mesh.comm.allreduce(mesh.num_vertices())
    return 2**20 + 160 * points + (8 * vertices + 2**15) * fields


def _complete(draft: Path, record: bytes, path: Path) -> None:
    with writing(path):
        with h5py.File(draft, "r+") as file:
            file[_RECORD] = np.frombuffer(record, dtype=np.uint8)
        with draft.open("rb+") as written:
            os.fsync(written.fileno())  # or a power cut could keep the new name without its data
        draft.replace(path)


def _read_record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        cause = "this is a folder" if path.is_dir() else "there is no such file"
        raise FileNotFoundError(
            errno.ENOENT, f"cannot resume from {path}: {cause}; name the file that was saved"
        )
    path.open("rb").close()  # a lack of permission is no damage
    try:
        with h5py.File(path, "r") as file:
            record = json.loads(file[_RECORD][:].tobytes())
        version = int(record["version"])
    except (*_HDF5_FAILURES, ValueError, TypeError):
        raise _damaged(path) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} is a checkpoint of format {version}, and this release reads formats up to "
            f"{FORMAT_VERSION}; upgrade fem_adjoint_fp"
        )
    return record


def _damaged(path: Path) -> ValueError:
    return ValueError(
        f"{path} is damaged, cut short, or no checkpoint of fem_adjoint_fp; name a file that "
        "model.save or model.run(checkpoint=...) wrote"
    )
