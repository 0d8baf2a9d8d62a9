"""Loops in C, called on arrays."""

import operator
import re
from collections.abc import Callable
from ctypes import Structure, byref, c_char, c_double, c_long, c_void_p, cast
from functools import cache, partial
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI

from .internals import c_library

_FLAGS = "-O2", "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"
LANES = 4  # numbers in a vector: the WIDTH of lanes.h
_SMALL = 5000  # Only an array this short is kept alive for the sake of its address.
_NUMBERS = {"double": c_double, "long": c_long, "void": None}
_ARRAYS = dict(double="f8", Lanes="f8", idx="u4", int="i4", long="i8", bool="?", uint8_t="u1")
_INCLUDE = re.compile(r'^#include "(.+)"', re.MULTILINE)
_MACRO = re.compile(r"^#define (\w+) +(.*)", re.MULTILINE)
_PROTOTYPE = re.compile(r"^(double|long|void) (\w+)\(([^)]*)\)", re.MULTILINE)
_STRUCT = re.compile(r"^typedef struct \{\n([^}]*)\} (\w+);", re.MULTILINE)


class Record(Structure):
    """A struct of a C file. It keeps the arrays and records that it points to alive."""

    declarations: dict[str, str]

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            if "*" in (declaration := self.declarations[name]):
                target = vars(self)[f"{name}_target"] = _converter(declaration)(value)
                value = None if target is None else cast(target, c_void_p).value
            setattr(self, name, value)


class Loops:
    """The functions of one file of the package, as attributes. Building this is collective.

    A pointer takes an array or a record of its type, or None. Where a function's parameters begin
    with `GRAPH`, those are filled in from `graph`. The `defines` and then the `generated` C stand
    before the file's text. Products and sums are fused only if it `may_fuse`, since the flux along
    an edge would no longer be exactly the opposite of that along its reverse.
    """

    def __init__(
        self,
        path: str,
        comm: MPI.Comm,
        graph: tuple[Any, ...] = (),
        generated: str = "",
        may_fuse: bool = False,
        **defines: Any,
    ) -> None:
        self._path, self._graph = path, graph
        code = "".join(f"#define {name} {value}\n" for name, value in defines.items())
        flags = _FLAGS if may_fuse else (*_FLAGS, "-ffp-contract=off")
        self._library = c_library(code + _expanded(generated) + _source(path), flags, comm)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        vars(self)[name] = function = self.bound(name)
        return function

    def record(self, name: str, /, **values: Any) -> Record:
        """Fields that are not given are zero."""
        record = _record_type(self._path, name)()
        record.set(**values)
        return record

    def bound(self, name: str, *first: Any) -> Callable[..., Any]:
        """With its `first` arguments converted once, which on a small mesh saves most of a call."""
        result, is_on_graph, converters = _prototypes(self._path)[name]
        function, first = self._library[name], self._graph * is_on_graph + first
        function.restype = result
        fixed = [convert(item) for convert, item in zip(converters, first, strict=False)]
        start, rest = partial(function, *fixed), converters[len(first) :]

        def call(*arguments: Any) -> Any:
            if len(arguments) != len(rest):
                raise TypeError(f"{name} takes {len(rest)} arguments, not {len(arguments)}")
            return start(*map(operator.call, rest, arguments))

        return call


@cache
def _source(path: str) -> str:
    return _expanded(f'#include "{path}"')


def _expanded(code: str) -> str:
    """With the package's headers in place, so that the compiler's cache sees a change to them."""
    included = set()

    def include(line: re.Match[str]) -> str:
        if line[1] in included:
            return ""
        included.add(line[1])
        return _INCLUDE.sub(include, files("fem_adjoint_fp").joinpath(line[1]).read_text("utf-8"))

    return _INCLUDE.sub(include, code)


@cache
def _record_type(path: str, name: str) -> type[Record]:
    body = next(body for body, found in _STRUCT.findall(_source(path)) if found == name)
    declarations, fields = {}, []
    for kind, names in re.findall(r"((?:const )?\w+) ([^;]+);", body):
        for field in names.split(", "):
            declarations[field.lstrip("*")] = f"{kind} {field}"
            fields.append((field.lstrip("*"), c_void_p if "*" in field else _NUMBERS[kind]))
    return type(name, (Record,), {"_fields_": fields, "declarations": declarations})


@cache
def _prototypes(path: str) -> dict[str, tuple[Any, bool, list[Callable[[Any], Any]]]]:
    macros = dict(_MACRO.findall(_source(path).replace("\\\n", "")))
    found = {}
    for result, name, written in _PROTOTYPE.findall(_source(path)):
        parameters = re.sub(r"\b[A-Z]+\b", lambda word: macros[word[0]], written).split(",")
        found[name] = _NUMBERS[result], written.startswith("GRAPH"), [*map(_converter, parameters)]
    return found


def _converter(parameter: str) -> Callable[[Any], Any]:
    is_read, kind = "const " in parameter, parameter.replace("const ", "").split()[0]
    if "*" not in parameter:
        return c_long if kind == "long" else c_double
    if kind not in _ARRAYS:
        return byref
    dtype = np.dtype(_ARRAYS[kind])

    last: tuple[Any, Any] = None, None  # A small read-only view is slow to give its address.

    def pointer(array: Any) -> Any:
        """It keeps its array alive."""
        nonlocal last
        if array is None:
            return None
        if array is last[0]:
            return last[1]
        if array.dtype is dtype and array.flags.carray and array.size:
            return byref(c_char.from_buffer(array))
        flags = array.flags
        if not (array.dtype == dtype and flags.c_contiguous and (is_read or flags.writeable)):
            if not is_read:
                raise TypeError(f"{parameter.strip()} needs a contiguous array that it may write")
            return pointer(np.array(array, dtype, order="C"))
        address = c_void_p(array.ctypes.data)
        vars(address)["array"] = array
        if array.size < _SMALL:
            last = array, address
        return address

    return pointer
