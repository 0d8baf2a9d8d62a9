"""`fem-adjoint-fp demo`."""

from argparse import Namespace
from collections.abc import Callable

from ..crowds.room import prepare_room
from .terminal import say


def prepare(options: Namespace) -> Callable[[], None]:
    return prepare_room(options.out, options.mesh_size, options.overwrite, say)
