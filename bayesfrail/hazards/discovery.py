"""Find the classes of one kind, so that a new one is a file and no list has to name it."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, cast


def kinds_of(base: type) -> list[Any]:
    """Return the concrete classes that derive from a class, the package's own and any others."""
    _import_beside(base)
    found = [kind for kind in _descendants(base) if not inspect.isabstract(kind)]
    return sorted(found, key=lambda kind: kind.__name__)


def is_shipped(kind: type, base: type) -> bool:
    """Say whether a class is in the folder of its base, and so the package's own."""
    return kind.__module__.rpartition(".")[0] == base.__module__.rpartition(".")[0]


def of_kind[Kind](kind: Callable[..., Kind], parts: Iterable[object]) -> tuple[Kind, ...]:
    """Return those of some terms or effects that are instances of a class."""
    return tuple(cast(Kind, part) for part in parts if isinstance(part, cast(type, kind)))


@cache
def _import_beside(base: type) -> None:
    package = importlib.import_module(base.__module__.rpartition(".")[0])
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")


def _descendants(base: type) -> set[type]:
    children: list[type] = base.__subclasses__()
    return {kind for child in children for kind in (child, *_descendants(child))}
