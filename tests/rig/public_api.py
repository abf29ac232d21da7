"""The public Python names and command-line arguments as plain data, and what breaks them."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import typing

MODULES = ("pyvma", "pyvma.dump", "pyvma.testing")
PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__next__", "__len__", "__getitem__"}
KEYWORD_SETS = (
    "BatchRead",
    "BatchWrite",
    "BufferKeywords",
    "BufferOptions",
    "DefragmentChoices",
    "ImageKeywords",
    "ImageOptions",
    "ImageRegion",
    "ImageWrite",
)


def parameters(function):
    """Each parameter as `KIND name` or `KIND name=default`."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        is_plain = isinstance(default, int | float | str | tuple | None)
        shown = "" if default is parameter.empty else f"={default!r}" if is_plain else "=..."
        found.append(f"{parameter.kind.name} {name}{shown}")
    return found


def keywords(name, options):
    return {f"{name}[{key}]": key in options.__required_keys__ for key in options.__annotations__}


def class_entries(name, cls):
    if typing.is_typeddict(cls):
        return keywords(name, cls)
    entries = {
        f"{name} is a {base.__name__}": True
        for base in cls.__mro__[1:-1]
        if base.__module__ in ("builtins", "pyvma._errors")
    }
    if issubclass(cls, enum.Enum):
        return entries | {f"{name}.{key}": int(value) for key, value in cls.__members__.items()}
    own = {key for base in cls.__mro__ if base.__module__.startswith("pyvma") for key in vars(base)}
    if dataclasses.is_dataclass(cls):
        entries |= {f"{name}.{field.name}": "attribute" for field in dataclasses.fields(cls)}
    if inspect.isfunction(vars(cls).get("__init__")) or "__new__" in own:
        entries[f"{name}()"] = parameters(cls)
    for key in own:
        if key in PROTOCOLS:
            entries[f"{name}.{key}"] = "method"
        elif not key.startswith("_"):
            member = getattr(cls, key)
            entries[f"{name}.{key}"] = (
                parameters(member) if inspect.isroutine(member) else "attribute"
            )
    return entries


def command_entries():
    commands = argparse.ArgumentParser().add_subparsers()
    for command in importlib.import_module("pyvma._cli")._COMMANDS:
        command.register(commands)
    entries = {}
    for name, parser in commands.choices.items():
        positions = (f"argument {number}" for number in range(1, 10))
        for action in parser._actions:
            for flag in action.option_strings or [next(positions)]:
                entries[f"pyvma {name} {flag}"] = f"nargs={action.nargs}"
                entries |= {f"pyvma {name} {flag} {each}": True for each in action.choices or ()}
    return entries


def listing():
    """A description of each public thing, by its name."""
    entries = command_entries()
    for module in map(importlib.import_module, MODULES):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            entries[name] = parameters(value) if inspect.isfunction(value) else "name"
            if inspect.isclass(value):
                entries |= class_entries(name, value)
    for name in KEYWORD_SETS:
        entries |= keywords(name, getattr(importlib.import_module("pyvma._options"), name))
    return dict(sorted(entries.items()))


# Leaving these out asks for the policy's choice, which like any block size is not promised.
CHOSEN_BY_POLICY = {"keep_empty_blocks"}


def accepts_all_calls(old, new):
    """Whether every call that fits the `old` parameters means the same to the `new` ones."""

    def parse(texts):
        return [(*head.split(), default) for head, _, default in (t.partition("=") for t in texts)]

    old, new = parse(old), parse(new)
    places = {name: (index, kind, default) for index, (kind, name, default) in enumerate(new)}
    for index, (kind, name, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if all(other != kind for other, _, _ in new):
                return False
            continue
        new_index, new_kind, new_default = places.pop(name, (None, None, None))
        if (
            new_kind not in (kind, "POSITIONAL_OR_KEYWORD")
            or (kind != "KEYWORD_ONLY" and new_index != index)
            or (default not in ("", new_default) and name not in CHOSEN_BY_POLICY)
        ):
            return False
    return all(default or kind.startswith("VAR_") for _, kind, default in places.values())


def breaks(old, new):
    """The names in one listing that another has lost, or changed for their users."""

    def is_kept(before, after):
        if isinstance(before, list) and isinstance(after, list):
            return accepts_all_calls(before, after)
        return before == after

    return [name for name, before in old.items() if not is_kept(before, new.get(name))]
