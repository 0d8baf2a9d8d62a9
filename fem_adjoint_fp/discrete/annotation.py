"""Keeping this package's own work off the tape, but not that of a user's functions."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyadjoint import annotate_tape, continue_annotation, pause_annotation, stop_annotating

_IS_CALLER_TAPING = ContextVar("is_caller_taping", default=False)


@contextmanager
def unannotated() -> Iterator[None]:
    token = _IS_CALLER_TAPING.set(annotate_tape() or _IS_CALLER_TAPING.get())
    try:
        with stop_annotating():
            yield
    finally:
        _IS_CALLER_TAPING.reset(token)


@contextmanager
def annotated_as_the_caller() -> Iterator[None]:
    """Within `unannotated`. A user's function may interpolate a control, which must be taped."""
    is_resumed = _IS_CALLER_TAPING.get() and not annotate_tape()
    if is_resumed:
        continue_annotation()
    try:
        yield
    finally:
        if is_resumed:
            pause_annotation()
