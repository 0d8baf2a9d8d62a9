"""Writing files so that a kill leaves them whole, and a failure names its cure."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FilePath = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Give an error of the file system the name of `path` and a cure."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno in _NO_ROOM:
            cure = "the disk or your quota is full; free some space, or write elsewhere"
        else:
            cure = "choose a place where you may write"
        raise OSError(error.errno or errno.EIO, f"cannot write {path} ({cause}): {cure}") from None


def draft_of(path: Path) -> Path:
    """Where `path` is written before it takes its name. A later run reuses what a kill left."""
    return path.with_name(f".{path.name}.partial")


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def write_whole(path: Path, content: bytes) -> None:
    """At every moment `path` holds either its old content or all of the new."""
    draft = draft_of(path)
    try:
        with writing(path):
            draft.write_bytes(content)
            draft.replace(path)
    finally:
        discard(draft)


def require_room(path: Path, size: int = 1) -> None:
    """Make the folder of `path`, and prove that a file of `size` bytes can be written there."""
    probe = path.with_name(f".{path.name}.probe")
    try:
        with writing(path):
            if not path.parent.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
            with probe.open("wb") as file:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                else:  # macOS
                    file.write(bytes(size))
    finally:
        discard(probe)
