"""Compiling the C of this folder, and calling it on arrays."""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files

import numpy as np
from mpi4py import MPI

from ...discrete.internals import c_library

_FLAGS = "-O2", "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"
Argument = np.ndarray | int | None


class Library:
    """Its functions take arrays, null pointers and longs, and return a long or nothing."""

    def __init__(self, code: str, comm: MPI.Comm, **constants: float) -> None:
        definitions = "".join(f"#define {name} {value}\n" for name, value in constants.items())
        self._functions = c_library(definitions + code, _FLAGS, comm)

    def bind(self, name: str, *arguments: Argument) -> Callable[..., int]:
        """The function with its first `arguments`. It keeps the arrays alive."""
        function = getattr(self._functions, name)
        function.restype = ctypes.c_long
        bound = partial(function, *map(word, arguments))
        vars(bound)["arguments"] = arguments
        return bound

    def call(self, name: str, *arguments: Argument) -> int:
        return self.bind(name, *arguments)()


def word(argument: Argument) -> ctypes.c_void_p | ctypes.c_long:
    if isinstance(argument, np.ndarray):
        assert argument.flags.forc
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_void_p() if argument is None else ctypes.c_long(argument)


def by_vertex(*shape: int) -> np.ndarray:
    """Zeros whose first index runs fastest, so that neighbouring vertices fill a vector."""
    return np.zeros(shape, order="F")


@cache
def source(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
