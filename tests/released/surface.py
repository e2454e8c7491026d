"""The public names, arguments and flags, as JSON values."""

import dataclasses
import importlib
import inspect

import click

MODULES = ("", ".datasets", ".metrics", ".regression", ".distributed")


def _arguments(function):
    """Those that may be passed by position in their order, and each one's default."""
    found = inspect.signature(function).parameters.values()
    named = [p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "defaults": {p.name: repr(p.default) for p in named if p.default is not p.empty},
        "required": [p.name for p in named if p.default is p.empty],
    }


def _callables(label, value):
    if not inspect.isclass(value):
        return {label: _arguments(value) if callable(value) else {}}
    if issubclass(value, Exception):
        return {label: {"bases": {base.__name__: True for base in value.__mro__}}}
    methods = {
        f"{label}.{name}": _arguments(member)
        for name, member in inspect.getmembers(value, inspect.isfunction)
        if name[0] != "_" and member.__module__.startswith("ooc_precision")
    }
    return {label: _arguments(value)} | methods


def _command(command):
    options = [p for p in command.params if isinstance(p, click.Option)]
    return {
        "positional": [p.name for p in command.params if isinstance(p, click.Argument)],
        "required": [p.name for p in command.params if p.required],
        "flags": {
            flag: dict.fromkeys(getattr(option.type, "choices", ()), True)
            for option in options
            for flag in (*option.opts, *option.secondary_opts)
        },
    }


def surface(records):
    """`records` are instances of the dataclasses that results come in."""
    found = {}
    for module in (importlib.import_module(f"ooc_precision{name}") for name in MODULES):
        for name in module.__all__:
            found |= _callables(f"{module.__name__}.{name}", getattr(module, name))
    for record in records:
        fields = dataclasses.fields(record)
        found[type(record).__name__] = {"fields": {field.name: True for field in fields}}
    groups = {"": ("cli.main", "main"), "mpi ": ("distributed.cli", "commands")}
    for prefix, (module, name) in groups.items():
        group = getattr(importlib.import_module(f"ooc_precision.{module}"), name)
        context = click.Context(group)
        for command in group.list_commands(context):
            found[prefix + command] = _command(group.get_command(context, command))
    return found


def breaks(released, now, place=""):
    """What a program written for `released` would miss. Anything may be added, at the end."""
    for key, old in released.items():
        new = now.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from breaks(old, new, f"{place}{key}: ")
        elif key == "required" and new is not None and set(new) <= set(old):
            continue
        elif (new[: len(old)] if key == "positional" and new else new) != old:
            yield f"{place}{key} was {old!r}, and is {new!r}"
