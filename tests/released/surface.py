"""What programs can rely on: names, signatures, attributes and flags.

`surface.json` holds those that the manual of the release shows, in the form that these functions give.
"""

import dataclasses
import importlib
import inspect
import typing

import typer

from jaxpricer.cli import app


def parameters(function):
    return [
        {"name": name, "kind": parameter.kind.name, "default": _default(parameter.default)}
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, str | float | int | tuple | None) and "0x" not in repr(value) else "object"


def _members(kind):
    """Public fields, and public attributes that the package itself defines, with the parameters of each method."""
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names += [name for base in kind.__mro__ if base.__module__.startswith("jaxpricer") for name in vars(base)]
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: parameters(value) if inspect.isroutine(value) else None for name, value in found.items()}


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__[1:]]}
    return {"parameters": parameters(value), "members": _members(value)}


def find(name):
    module, _, last = name.rpartition(".")
    return getattr(importlib.import_module(module), last)


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def commands():
    """For each command, every spelling of every flag or argument."""
    return {
        name: {
            spelling: {
                "takes_value": not getattr(option, "is_flag", False),
                "repeats": option.multiple,
                "required": option.required,
                "default": _default(option.default),
                "choices": _choices(typing.get_type_hints(command.callback).get(option.name)),
            }
            for option in command.params
            for spelling in option.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
