"""Loops in Python that Numba compiles at their first call, since importing it takes a while."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """It cannot call another such function."""

    @cache
    def jitted() -> Any:
        from numba import njit

        return njit(cache=True, error_model="numpy")(function)

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return jitted()(*arguments, **options)

    return call
