"""Parameters, declared once for the constructor, its docstring, the checks and the flags."""

import dataclasses
import math
import numbers
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from ooc_precision.parameters.docstrings import with_sections
from ooc_precision.runtime.errors import InputError

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class Spec:
    """`kind` is bool, int, float, str, os.PathLike, or object for what its owner checks itself."""

    kind: type
    help: str
    choices: tuple[str, ...] = ()
    at_least: float = -math.inf
    above: float = -math.inf
    #: The command-line flag, where it is not the name with dashes.
    flag: str | None = None
    #: False for what may differ when a checkpoint is resumed.
    defines_problem: bool = True

    def flag_for(self, name: str) -> str:
        return self.flag or f"--{name.replace('_', '-')}"

    def expected(self, value: Any) -> str | None:
        """What the value should have been, or None if it is valid."""
        if self.choices:
            valid = isinstance(value, str) and value in self.choices
            return None if valid else f"one of {', '.join(map(repr, self.choices))}"
        if self.kind is bool:
            return None if isinstance(value, bool | np.bool_) else "True or False"
        if self.kind is os.PathLike:
            return None if isinstance(value, str | os.PathLike) else "a path"
        if self.kind in (int, float):
            number = isinstance(value, numbers.Integral if self.kind is int else numbers.Real)
            if number and not isinstance(value, bool) and self._in_range(value):
                return None
            bound = f" of at least {self.at_least:g}" if math.isfinite(self.at_least) else ""
            bound += f" above {self.above:g}" if math.isfinite(self.above) else ""
            return ("a whole number" if self.kind is int else "a finite number") + bound
        return None if isinstance(value, self.kind) else f"a {self.kind.__name__}"

    def _in_range(self, value: float) -> bool:
        return self.at_least <= value < math.inf and value > self.above


def described(kind: type, help: str, **rules: Any) -> dict[str, Spec]:
    """The metadata of a field. A parameter that may be passed by position needs it, as type
    checkers understand only `field(default=..., kw_only=False, metadata=described(...))`."""
    return {"spec": Spec(kind, help, **rules)}


def parameter(default: Any, kind: type, help: str, **rules: Any) -> Any:
    """A keyword argument of a `parameterized` class. `rules` are the further fields of `Spec`."""
    return dataclasses.field(default=default, metadata=described(kind, help, **rules))


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(dataclasses.field,))
def parameterized(cls: Class) -> Class:
    """Give a class a constructor for its own and its inherited parameters, and document them.

    Fitted attributes are documented by `_attributes`, a dict from "name : type" to the meaning,
    to which each subclass may add.
    """
    dataclass(eq=False, repr=False, kw_only=True)(cls)
    cls.__doc__ = with_sections(cls)
    return cls


def parameters_of(estimator: Any) -> Iterator[tuple[str, Any, Spec]]:
    """The name, default and spec of each parameter of an estimator or its class."""
    for field in dataclasses.fields(estimator):
        yield field.name, field.default, field.metadata["spec"]


def check_parameters(estimator: Any) -> None:
    for name, default, spec in parameters_of(estimator):
        value = getattr(estimator, name)
        if not (value is None and default is None) and (expected := spec.expected(value)):
            raise InputError(f"{name} must be {expected}; got {value!r}.")
