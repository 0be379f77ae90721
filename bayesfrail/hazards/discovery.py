"""Find the subclasses of a base class, so that a new one needs only its own file."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, cast


def kinds_of(base: type) -> list[Any]:
    """Return the concrete classes that derive from a class, the package's own and any others."""
    _import_beside(base)
    concrete = [kind for kind in _descendants(base) if not inspect.isabstract(kind)]
    return sorted(concrete, key=lambda kind: kind.__name__)


def is_shipped(kind: type, base: type) -> bool:
    """Say whether a class is the package's own, which it is if it lies in its base's folder."""
    return kind.__module__.rpartition(".")[0] == base.__module__.rpartition(".")[0]


def of_kind[Kind](kind: Callable[..., Kind], parts: Iterable[object]) -> tuple[Kind, ...]:
    """Keep the terms or effects that are instances of a class."""
    return tuple(cast(Kind, part) for part in parts if isinstance(part, cast(type, kind)))


@cache
def _import_beside(base: type) -> None:
    package = importlib.import_module(base.__module__.rpartition(".")[0])
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")


def _descendants(base: type) -> set[type]:
    children: list[type] = base.__subclasses__()
    return {kind for child in children for kind in (child, *_descendants(child))}
