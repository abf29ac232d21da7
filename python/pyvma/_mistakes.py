"""The words for an enum that was given where another class, or a plain number, belongs."""

from enum import IntEnum, IntFlag

from pyvma import _enums

_PLACES = {
    "AllocationFlags": ("flags",),
    "BufferUsage": ("usage",),
    "ExternalMemoryHandleType": ("export",),
    "Format": ("format",),
    "ImageLayout": ("initial_layout", "layout"),
    "ImageTiling": ("tiling",),
    "ImageUsage": ("usage",),
    "MemoryProperty": ("required", "preferred"),
    "MemoryUsage": ("memory_usage",),
    "ResourceKind": ("kind",),
}
_USAGES = {"BufferUsage", "ImageUsage"}


def _spelled(kind: type[IntEnum] | type[IntFlag], number: int) -> str:
    """A number as source code, in the members of a class if they cover it."""
    members = [each for each in kind if each == number]
    if issubclass(kind, IntFlag):
        members = [each for each in kind if each & number]
    if not members or sum(members) != number:
        return str(number)
    return " | ".join(f"{kind.__name__}.{each.name}" for each in members)


def _advice(value: IntEnum | IntFlag, expected: str | None) -> str:
    given = type(value).__name__
    if expected is not None and {given, expected} == _USAGES:
        wanted = getattr(_enums, expected)
        names = [(name or "").removesuffix("_BUFFER") for name in str(value.name).split("|")]
        twins = [
            wanted.__members__.get(name) or wanted.__members__.get(f"{name}_BUFFER")
            for name in names
        ]
        if all(twins):
            return f"write {_spelled(wanted, sum(twins))} instead"
        return f"write a member of {expected} instead"
    spelled = _spelled(type(value), int(value))
    return f"write {' or '.join(f'{name}={spelled}' for name in _PLACES[given])} instead"


def wrong_enum(value: IntEnum | IntFlag, expected: str | None) -> str:
    """The warning for `value` in the place of the class so named, or of a plain number."""
    number = int(value)
    meaning = _spelled(getattr(_enums, expected), number) if expected else number
    return (
        f"{_spelled(type(value), number)} is a member of {type(value).__name__}, but "
        f"{expected or 'a plain number'} is expected here, so it is read as {meaning}; "
        f"{_advice(value, expected)}"
    )
