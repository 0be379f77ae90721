"""Name a baseline or a frailty in a file, and find it again without importing anything."""

import dataclasses
import json
import sys
from typing import Any

import numpy as np

from bayesfrail.errors import DamageError, DataError, listed, require
from bayesfrail.hazards.discovery import is_shipped, kinds_of
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.saving.schema import ClassRecord, converted, to_builtins


class NotFoundError(DataError):
    """A sound file whose baseline or frailty the user must supply."""


def describe_component(component: object, base: type) -> ClassRecord:
    """Give its class's name, the module of a user's own class, and its fields if they are plain."""
    kind = type(component)
    module = None if is_shipped(kind, base) else kind.__module__
    return ClassRecord(kind.__name__, module, _arguments(component))


def _arguments(component: Any) -> dict[str, Any] | None:
    try:
        if not dataclasses.is_dataclass(component):
            return None if vars(component) else {}
        fields = [field.name for field in dataclasses.fields(component) if field.init]
        return {name: _plain(getattr(component, name)) for name in fields}
    except TypeError:
        return None


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Schedules):
        return json.loads(json.dumps(to_builtins(value.plain())))
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if not isinstance(value, str | int | float | None):
        raise TypeError
    return value


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return validated_rates(converted(value, Schedules, "a table of rates"))
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def validated_rates(rates: Schedules) -> Schedules:
    """Return a table of rates from a file, if it is whole."""
    sound = (
        rates.ages
        and np.all(np.diff(rates.ages) > 0)
        and rates.array.shape == (len(rates.labels), len(rates.ages))
        and np.isfinite([*rates.ages, rates.end or 0, rates.array.sum()]).all()
        and rates.array.min() >= 0
        and all(len(label) == len(rates.keys) for label in rates.labels)
        and all(isinstance(value, str | int | float) for label in rates.labels for value in label)
    )
    require(sound, "its table of rates is not whole")
    return rates


def read_component(entry: ClassRecord, base: type, given: Any = None) -> Any:
    """Make what `describe_component` described. ``given`` is the user's own class or object."""
    name, arguments = entry.name, entry.arguments
    keyword = base.__name__.lower()  # the argument of `load`
    if entry.module is None:
        ours = {kind.__name__: kind for kind in kinds_of(base) if is_shipped(kind, base)}
        require(name in ours, f"{name!r} is not known")
        if arguments is None:
            raise DamageError(f"{name} has no arguments")
        if given is not None:
            raise NotFoundError(f"This fit has the package's own {name}. Leave out {keyword}=.")
        return ours[name](**{key: _frozen(value) for key, value in arguments.items()})
    if isinstance(given, base):
        if arguments not in (None, _arguments(given)):
            raise NotFoundError(
                f"This fit was made with a {name} that had {arguments}, not with {given!r}. "
                f"Pass the class alone as {keyword}=."
            )
        return given
    kind = given or _imported(entry, base)
    if arguments is None:
        raise NotFoundError(
            f"A file can hold the fields of a {name} only if it is a dataclass of numbers, text "
            f"and tuples. Pass the object as {keyword}={name}(...)."
        )
    try:
        return kind(**{key: _frozen(value) for key, value in arguments.items()})
    except TypeError:
        raise NotFoundError(
            f"{kind.__name__} does not take {arguments}, as the class did that made this fit. "
            "Use that version of it."
        ) from None


def _imported(entry: ClassRecord, base: type) -> type:
    name = entry.name
    keyword = base.__name__.lower()
    found = [c for c in kinds_of(base) if c.__name__ == name and not is_shipped(c, base)]
    # A notebook's cell that ran twice leaves an older class behind, which nothing names any more.
    named = [c for c in found if getattr(sys.modules.get(c.__module__), name, None) is c]
    found = named or found
    found = [c for c in found if c.__module__ == entry.module] or found
    if not found:
        raise NotFoundError(
            f"This fit has its own {keyword}, the class {name!r} from "
            f"{entry.module!r}, and loading imports nothing. Import or define that class first, "
            f"or pass it as {keyword}=."
        )
    if len(found) > 1:
        raise NotFoundError(
            f"Several classes are called {name!r}, in {listed(c.__module__ for c in found)}. "
            f"Pass the right one as {keyword}=."
        )
    return found[0]
