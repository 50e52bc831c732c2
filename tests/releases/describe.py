"""Prints, as JSON, the Python names and the flags of whichever release runs it."""

import enum
import inspect
import json

import typer

import sppda
import sppda_lab
from sppda_lab.cli.app import app


def parameters(function):
    """Those that can be given by position come first, as [name, kind, default]."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a property, or an exception's class
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def python_names():
    for package in (sppda, sppda_lab):
        for name in getattr(package, "__all__", ()):
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path, parameters(thing)
            if inspect.isclass(thing):
                yield from ((f"{path} is {base.__name__}", []) for base in thing.__mro__)
                for member in {*dir(thing), *getattr(thing, "__annotations__", ())}:
                    if not member.startswith("_"):
                        yield f"{path}.{member}", parameters(getattr(thing, member, None))


def flags(node, path="sppda"):
    arguments = [one for one in node.params if one.param_type_name == "argument"]
    for one in (one for one in node.params if not getattr(one, "hidden", False)):
        spellings = [f"#{arguments.index(one)}"] if one in arguments else one.opts
        kind = one.type_descriptor.annotation
        for spelling in (*spellings, *one.secondary_opts):
            about = {
                "required": one.required,
                "default": str(one.default),
                "variable": one.envvar,
                "takes": [one.nargs, one.multiple, getattr(one, "is_flag", False)],
                "choices": [*kind] if isinstance(kind, enum.EnumType) else [],
            }
            yield f"{path} {spelling}", about
    for name, child in getattr(node, "commands", {}).items():
        if not child.hidden:
            yield from flags(child, f"{path} {name}")


print(
    json.dumps({"python": dict(python_names()), "flags": dict(flags(typer.main.get_command(app)))})
)
