"""See which of a user's methods are not stock, and step in for some for a while."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from types import MethodType
from typing import Any

_COUNTERS = ("n_fwd_solve", "n_adj_solve", "n_inc_solve")
_INTERCEPTED = ("solveFwd", "solveAdj", "solveIncremental", "evalGradientParameter", "grad")
_AROUND: dict[int, tuple[dict[str, Callable[..., Any]], ...]] = {}
"""By each intercepted object's `id`. The last to come is asked first."""
_BENEATH: dict[Any, Any] = {}
"""The stock function that each intercepting one stands for."""


def overrides(instance: Any, stock: type, methods: Sequence[str]) -> bool:
    """Say whether any of the methods is not `stock`'s own, be it replaced on a class or object."""

    def function(name: str) -> Any:
        return _beneath(getattr(getattr(instance, name), "__func__", None))

    return not isinstance(instance, stock) or any(
        function(name) is not _beneath(getattr(stock, name)) for name in methods
    )


def _beneath(function: Any) -> Any:
    return _BENEATH.get(function, function)


def instances(kinds: Sequence[type]) -> list[Any]:
    """Return every object of these classes, wherever its owner keeps it."""
    family = list(kinds)
    for kind in family:
        family += kind.__subclasses__()
    return [each for each in gc.get_referrers(*family) if issubclass(type(each), tuple(kinds))]


@contextmanager
def intercepted(instance: Any, stock: type, **around: Callable[..., Any]) -> Iterator[None]:
    """Send an object's calls of `stock`'s methods to functions of (usual method, *arguments).

    The library's class stays as it is. The object gets a subclass for a while, which has one more
    base just above `stock`, so that `super()` reaches it too.
    """
    kind: type = type(instance)
    before = _AROUND.get(id(instance), ())
    instance.__class__ = kind if before else _layered(kind, stock)
    _AROUND[id(instance)] = (*before, around)
    try:
        yield
    finally:
        instance.__class__, _AROUND[id(instance)] = kind, before
        if not before:
            del _AROUND[id(instance)]


@cache
def _layered(kind: type, stock: type) -> type:
    def offered(name: str) -> Callable[..., Any]:
        def call(instance: Any, *arguments: Any, **named: Any) -> Any:
            method: Callable[..., Any] = MethodType(getattr(stock, name), instance)
            for around in _AROUND.get(id(instance), ()):
                method = partial(around[name], method) if name in around else method
            return method(*arguments, **named)

        _BENEATH[call] = _beneath(getattr(stock, name))
        return call

    methods = {name: offered(name) for name in _INTERCEPTED if hasattr(stock, name)}
    layer = type(stock.__name__, (stock,), methods)
    return layer if kind is stock else type(kind.__name__, (kind, layer), {})


@contextmanager
def wrapped(stock: type, **around: Callable[..., Any]) -> Iterator[None]:
    """Send all calls of a class's methods to functions of (object, usual method, *arguments)."""
    before = {name: vars(stock)[name] for name in around if name in vars(stock)}
    try:
        for name, usual in before.items():
            setattr(stock, name, _wrapper(_beneath(usual), around[name]))
        yield
    finally:
        for name, usual in before.items():
            setattr(stock, name, usual)


@cache
def _wrapper(usual: Any, around: Callable[..., Any]) -> Callable[..., Any]:
    def call(instance: Any, *arguments: Any, **named: Any) -> Any:
        return around(instance, MethodType(usual, instance), *arguments, **named)

    _BENEATH[call] = usual
    return call


@contextmanager
def replaced(owner: Any, **attributes: Any) -> Iterator[None]:
    """Set an object's own attributes for a while."""
    own = vars(owner)
    before = {name: own[name] for name in attributes if name in own}
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            own.pop(name, None)
        own.update(before)


@contextmanager
def uncounted(model: Any) -> Iterator[None]:
    """Leave the model's counts of solves, and its problem's, as they were."""
    counts = {name: getattr(model, name) for name in _COUNTERS if hasattr(model, name)}
    calls = getattr(getattr(model, "problem", None), "n_calls", None)
    calls_before = dict(calls) if isinstance(calls, dict) else {}
    try:
        yield
    finally:
        for name, count in counts.items():
            setattr(model, name, count)
        if isinstance(calls, dict):
            calls.update(calls_before)
