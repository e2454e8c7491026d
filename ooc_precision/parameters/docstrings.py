"""The Parameters and Attributes sections of a numpydoc docstring, from a class's declarations."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import Any

_EXAMPLES = "Examples\n--------"
_WIDTH = 88


def with_sections(cls: Any) -> str | None:
    """The class's docstring, with the sections put before its Examples, if it has any."""
    if _EXAMPLES not in (text := inspect.cleandoc(cls.__doc__ or "")):
        return cls.__doc__
    fields = {field.name: field for field in dataclasses.fields(cls)}
    own_first = [name for base in cls.__mro__ for name in inspect.get_annotations(base)]
    ordered = sorted(fields.values(), key=lambda f: (f.kw_only, own_first.index(f.name)))
    names = {field.metadata["spec"].flag_for(name): name for name, field in fields.items()}
    parameters = {_heading(f): _without_flags(f.metadata["spec"].help, names) for f in ordered}
    attributes: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        attributes |= vars(base).get("_attributes", {})
    sections = _section("Parameters", parameters) + _section("Attributes", attributes)
    return text.replace(_EXAMPLES, sections + _EXAMPLES)


def _heading(field: dataclasses.Field[Any]) -> str:
    spec = field.metadata["spec"]
    if spec.choices:
        kind = f"{{{', '.join(map(repr, spec.choices))}}}"
    elif spec.kind is object and field.type is not Any:
        kind = str(field.type).removesuffix(" | None").replace(" | ", " or ")
    else:
        kind = spec.kind.__name__
    default = "optional" if field.default is None else f"default={field.default!r}"
    return f"{field.name} : {kind}, {default}"


def _without_flags(text: str, names: Mapping[str, str]) -> str:
    """The help of a flag, with other flags called by their parameters' names."""
    return re.sub(r"--[\w-]+", lambda m: f"`{names[m[0]]}`" if m[0] in names else m[0], text)


def _section(title: str, entries: Mapping[str, str]) -> str:
    lines = [title, "-" * len(title)]
    for heading, text in entries.items():
        lines += [heading, *(f"    {line}" for line in textwrap.wrap(text, _WIDTH - 4))]
    return "\n".join(lines) + "\n\n"
