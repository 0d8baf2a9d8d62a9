"""Running Gmsh in a process of its own.

Gmsh has one global session, changes signal handlers and the locale, and may crash on a damaged
file. In a child process none of that reaches the caller.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Block, FileMesh
from .limits import check_vertex_count

_WORKER = Path(__file__).with_name("gmsh_worker.py")


class GmshError(ValueError):
    """Gmsh's own complaint, for the caller to put into context."""


def read_with_gmsh(content: bytes, is_format_2: bool, extra_pairs: np.ndarray) -> FileMesh:
    """Read a mesh file's content; `extra_pairs` are node tags of further periodic images."""
    return _run(content, {"is_script": False, "is_format_2": is_format_2}, extra_pairs)


def mesh_with_gmsh(
    script: str | Path, mesh_size: float | None = None, max_vertices: float | None = None
) -> FileMesh:
    """Mesh a script, given as text or as a file to run where it lies."""
    job = {"is_script": True, "mesh_size": mesh_size, "max_vertices": max_vertices}
    source = script if isinstance(script, Path) else script.encode()
    return _run(source, job, np.empty((0, 2), dtype=np.int64))


@dataclass
class Script:
    """A script as Gmsh was given it, whose unit is so many `metres`."""

    source: str | Path
    metres: float = 1.0

    def middles(self, starts: np.ndarray, ends: np.ndarray, near: float) -> np.ndarray:
        """On the curve or surface that is `near` to both ends of each edge, or else NaN."""
        edges = np.zeros((2, len(starts), 3))
        edges[..., : starts.shape[1]] = np.divide([starts, ends], self.metres)
        job = {"is_script": True, "edges": edges.tolist(), "near": near / self.metres}
        source = self.source if isinstance(self.source, Path) else self.source.encode()
        with _finished(source, job) as (report, _):
            return self.metres * np.reshape(report["middles"], (-1, 3))[:, : starts.shape[1]]


def _run(source: bytes | Path, job: dict[str, Any], extra_pairs: np.ndarray) -> FileMesh:
    with _finished(source, job) as (report, folder):
        if "too_many_vertices" in report:
            check_vertex_count(report["too_many_vertices"], job["max_vertices"])
        with np.load(folder / "mesh.npz") as arrays:
            return _file_mesh(report, arrays, extra_pairs)


@contextmanager
def _finished(source: bytes | Path, job: dict[str, Any]) -> Iterator[tuple[dict[str, Any], Path]]:
    """The worker's report, and the folder in which it has left its files."""
    with tempfile.TemporaryDirectory(prefix="fem-adjoint-fp-") as name:
        folder = Path(name)
        if isinstance(source, Path):
            path = source.absolute()
        else:
            path = folder / ("input.geo" if job["is_script"] else "input.msh")
            path.write_bytes(source)
        (folder / "job.json").write_text(json.dumps({**job, "path": str(path)}))
        process = subprocess.run(
            [sys.executable, "-P", str(_WORKER), name],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        if not (folder / "report.json").exists():
            if b"Traceback" in process.stderr:
                reason = process.stderr.decode(errors="replace").strip().splitlines()[-1]
                raise RuntimeError(f"Gmsh could not run ({reason}); check `import gmsh`.")
            raise GmshError(f"it stopped with status {process.returncode}")
        report = json.loads((folder / "report.json").read_text())
        if "error" in report:
            raise GmshError(" ".join(report["error"].replace(f"'{path}', ", "").split()))
        yield report, folder


def _file_mesh(report: dict[str, Any], arrays: Any, extra_pairs: np.ndarray) -> FileMesh:
    tags = arrays["tags"].astype(np.int64)
    order = np.argsort(tags)
    tags = tags[order]
    pairs = np.concatenate([arrays["pairs"].astype(np.int64), extra_pairs])
    return FileMesh(
        points=arrays["points"][order],
        blocks=[
            Block(dim, np.searchsorted(tags, arrays[f"arr_{k}"].astype(np.int64)), tuple(groups))
            for k, (dim, groups) in enumerate(report["blocks"])
        ],
        names={(dim, tag): name for dim, tag, name in report["names"] if name},
        periodic_pairs=np.searchsorted(tags, pairs[np.isin(pairs, tags).all(axis=1)]),
        curved=report["curved"],
        has_surfaces=report["has_surfaces"],
    )
