"""Prints every name that some modules offer, with its signature, and whether it is public.

usage: describe_api.py MODULE...

A module's public names are its `__all__`, or else the classes that it defines.
"""

import dataclasses
import importlib
import inspect
import json
import sys

PROTOCOLS = ("__enter__", "__exit__", "__iter__")


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # it is built in
        return None
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in found
    ]


def members(kind):
    """The methods, properties and fields of a class, less those that it has from another project."""
    package = kind.__module__.partition(".")[0]
    for base in reversed(kind.__mro__):
        if base.__module__.partition(".")[0] != package:
            continue
        for name in inspect.get_annotations(base):
            yield name, None
        for name, value in vars(base).items():
            if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
                yield name, parameters(getattr(kind, name))
            elif isinstance(value, property):
                yield name, None
    for field in getattr(kind, "fields_desc", ()):  # of a scapy layer
        yield field.name, None


def facts(name, value, module):
    yield name, parameters(value) if callable(value) else None
    if inspect.isclass(value):
        for member, signature in members(value):
            if not member.startswith("_") or member in PROTOCOLS:
                yield f"{name}.{member}", signature
        for base in value.__mro__[1:]:
            if base.__module__ == "builtins" or base.__name__ in public(module):
                yield f"{name} as a subclass of {base.__name__}", None
        if dataclasses.is_dataclass(value):
            yield f"{name} as a dataclass", None


def public(module):
    own = (name for name, each in vars(module).items() if inspect.isclass(each) and not name.startswith("_"))
    return getattr(module, "__all__", [n for n in own if getattr(module, n).__module__ == module.__name__])


def describe(module):
    return {
        f"{module.__name__}.{fact}": {"public": name in public(module), "parameters": signature}
        for name in {*dir(module), *public(module)}
        if not name.startswith("_")
        for fact, signature in facts(name, getattr(module, name), module)
    }


if __name__ == "__main__":
    modules = map(importlib.import_module, sys.argv[1:])
    print(json.dumps({name: each for module in modules for name, each in describe(module).items()}))
