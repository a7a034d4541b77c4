"""Describe the public interface as plain data. Each `interface_*.json` is that of one release.

A record is never regenerated to make a test pass. To record a later release beside them, run this
file with that release installed, and save what it prints.
"""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import json
from unittest import mock

from paper_repro import command

OPERATORS = {"add", "radd", "sub", "mul", "rmul", "truediv", "call", "bool"}
# CONTRIBUTING.md has told users to import these, although no `__all__` leads to them.
DOCUMENTED = ["jaxsub.numerics.pytree.checked", "jaxsub.numerics.convert.as_matrix"]


def resolve(path):
    """Return what `from module import name` gives, and check that attribute access agrees."""
    parent, _, name = path.rpartition(".")
    value = getattr(importlib.import_module(parent), name)
    if inspect.ismodule(value):
        assert importlib.import_module(path) is value
    return value


def exported(module="jaxsub"):
    """Yield the dotted path of all that an `__all__` lists, in `module` and below it."""
    for name in importlib.import_module(module).__all__:
        yield (path := f"{module}.{name}")
        if inspect.ismodule(resolve(path)):
            yield from exported(path)


def parameters(function):
    """Return the parameters as they are written in a `def`, without annotations."""
    signature = inspect.signature(function)
    written = []
    for p in signature.parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(each.startswith("*") for each in written):
            written.append("*")
        if p.default is not p.empty and callable(p.default):  # Its repr holds an address.
            p = p.replace(default=f"function {p.default.__name__.lstrip('_')}")
        written.append(str(p.replace(annotation=p.empty)))
    positional_only = sum(p.kind is p.POSITIONAL_ONLY for p in signature.parameters.values())
    if positional_only:
        written.insert(positional_only, "/")
    return written


def describe(value):
    if inspect.ismodule(value):
        return {"kind": "module"}
    if not inspect.isclass(value):
        # An online learner is a function that carries `init`, `play` and `update`.
        parts = {name: part for name, part in vars(value).items() if not name.startswith("_")}
        methods = {name: parameters(part) for name, part in parts.items()}
        description = {"kind": "function", "parameters": parameters(value)}
        return description | ({"methods": methods} if methods else {})
    if issubclass(value, enum.Enum):
        codes = {member.name: member.value for member in value}
        return {"kind": "enum", "codes": codes, **_members(value)}
    is_tuple = issubclass(value, tuple)
    fields = value._fields if is_tuple else [field.name for field in dataclasses.fields(value)]
    public = [name for name in fields if not name.startswith("_")]
    description = {"kind": "named tuple" if is_tuple else "class", "fields": public}
    # Only the library can construct a class that has private fields.
    if len(public) == len(fields):
        description["parameters"] = parameters(value)
    if inspect.isabstract(value):
        description["abstract"] = sorted(value.__abstractmethods__)
    return description | _members(value)


def _members(cls):
    """Return the public methods and properties that jaxsub defines on a class."""
    methods, properties = {}, []
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items() if base.__module__.startswith("jaxsub") else ():
            if name.startswith("_") and name not in {f"__{each}__" for each in OPERATORS}:
                continue
            if isinstance(member, property):
                properties.append(name)
            elif callable(getattr(cls, name)):
                # Python passes an operator's arguments by position, so their names are free.
                is_operator = name.startswith("_") and name != "__call__"
                methods[name] = [] if is_operator else parameters(getattr(cls, name))
    return {"methods": methods, "properties": properties}


def command_line():
    """Return how `python -m paper_repro` reads each of its arguments."""
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help,
        contextlib.suppress(SystemExit),
    ):
        command.main(["--help"])
    return {
        flag: {
            "nargs": action.nargs,
            "default": str(action.default),
            "type": getattr(action.type, "__name__", None),
            "required": action.required and action.nargs != "*",
        }
        for action in print_help.call_args.args[0]._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    record = {path: describe(resolve(path)) for path in [*exported(), *DOCUMENTED]}
    record |= {f"paper_repro {flag}": how for flag, how in command_line().items()}
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in record.items())
    print("{\n" + ",\n".join(lines) + "\n}")
