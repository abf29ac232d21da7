"""Handles and structs from cffi (the `vulkan` package) and ctypes, with neither as a dependency."""

import ctypes
import functools
import operator
import sys
from collections.abc import Iterable, Mapping
from typing import Any

_POINTERS = (ctypes._Pointer, ctypes._CFuncPtr)  # type: ignore[attr-defined]
_BY_REFERENCE = type(ctypes.byref(ctypes.c_int()))


class _Header(ctypes.Structure):
    """How every Vulkan structure with a chain begins."""

    _fields_ = (("sType", ctypes.c_int32), ("pNext", ctypes.c_void_p))


# The sizes of the structures that extend VkMemoryAllocateInfo and point to nothing further.
_FLAT_SIZES = {
    1000060000: ctypes.sizeof(_Header) + 8,  # VkMemoryAllocateFlagsInfo
    1000072002: ctypes.sizeof(_Header) + 4,  # VkExportMemoryAllocateInfo
    1000238001: ctypes.sizeof(_Header) + 4,  # VkMemoryPriorityAllocateInfoEXT
}


@functools.cache
def _ffi() -> Any:
    return sys.modules["_cffi_backend"].FFI()


def _as_cdata(value: Any) -> Any:
    """The cffi object in `value`, or None. `vulkan` wraps some in a proxy."""
    if sys.modules.get("_cffi_backend") is None:
        return None
    if type(value).__name__ == "StrWrap":
        value = value.obj
    return value if isinstance(value, _ffi().CData) else None


def handle(value: Any) -> int:
    """A handle or an address as an int."""
    if (cdata := _as_cdata(value)) is not None:
        if _ffi().typeof(cdata).kind in ("pointer", "function", "primitive"):
            return int(_ffi().cast("uint64_t", cdata))
    elif isinstance(value, _POINTERS):
        return ctypes.cast(value, ctypes.c_void_p).value or 0
    elif isinstance(value, ctypes._SimpleCData):
        return operator.index(value.value or 0)
    elif hasattr(value, "__index__"):
        return operator.index(value)
    raise TypeError(f"a handle is an int, a cffi or a ctypes object, not {type(value).__name__}")


def _locate(value: Any, name: str) -> tuple[int, int]:
    """The address and size of a struct, given itself or a typed pointer to it."""
    if (cdata := _as_cdata(value)) is not None:
        ffi = _ffi()
        kind = ffi.typeof(cdata)
        if kind.kind == "struct":
            return handle(ffi.addressof(cdata)), ffi.sizeof(kind)
        if kind.kind == "pointer" and kind.item.kind == "struct" and cdata != ffi.NULL:
            return handle(cdata), ffi.sizeof(kind.item)
    elif isinstance(value, _BY_REFERENCE):
        return _locate(value._obj, name)  # type: ignore[attr-defined]
    elif isinstance(value, ctypes._Pointer) and value:
        return _locate(value.contents, name)
    elif isinstance(value, ctypes.Structure):
        return ctypes.addressof(value), ctypes.sizeof(value)
    raise TypeError(f"expected {name} from cffi or ctypes, not {type(value).__name__}")


def structure(value: Any, name: str, structure_type: int, size: int) -> int:
    """The address of a struct that has been checked to be a `name`."""
    address, found = _locate(value, f"a {name}")
    if found != size:
        raise TypeError(f"expected a {name} of {size} bytes, not a struct of {found}")
    if (tag := _Header.from_address(address).sType) != structure_type:
        raise ValueError(f"a {name} has sType {structure_type}, not {tag}")
    return address


def sides(extent: Any, is_offset: bool) -> Any:
    """The numbers of a VkExtent or a VkOffset, or of a pointer to one. Others pass as they are."""
    if isinstance(extent, ctypes._Pointer | _BY_REFERENCE):
        _locate(extent, "an extent")
        extent = extent._obj if isinstance(extent, _BY_REFERENCE) else extent.contents  # type: ignore[attr-defined]
    elif (cdata := _as_cdata(extent)) is not None:
        if _ffi().typeof(cdata).kind == "array":
            return extent
        _locate(extent, "an extent")  # reading through a null pointer would crash
    elif not isinstance(extent, ctypes.Structure):
        return extent
    names = ("x", "y", "z") if is_offset else ("width", "height", "depth")
    if not all(hasattr(extent, name) for name in names[:2]):
        what, struct = ("an offset", "VkOffset") if is_offset else ("an extent", "VkExtent")
        raise TypeError(f"a struct given as {what} must be a {struct}2D or a {struct}3D")
    return [getattr(extent, name) for name in names if hasattr(extent, name)]


def chain(value: Any) -> int:
    """The address of the first struct of a pNext chain."""
    address, size = _locate(value, "a struct for the pNext chain")
    if size < ctypes.sizeof(_Header):
        raise TypeError("a struct in a pNext chain begins with sType and pNext")
    seen, link = set(), address
    while link:
        if link in seen:
            raise ValueError("the pNext chain is circular")
        seen.add(link)
        link = _Header.from_address(link).pNext
    return address


def lasting_chain(value: Any) -> Any:
    """A chain for a pool to keep: a copy, or if a struct's size is unknown, the caller's own."""
    copies: list[_Header] = []
    link = chain(value)
    while link:
        header = _Header.from_address(link)
        if header.sType not in _FLAT_SIZES:
            return value
        storage = (_Header * 2)()
        ctypes.memmove(storage, link, _FLAT_SIZES[header.sType])
        if copies:
            copies[-1].pNext = ctypes.addressof(storage)
        copies.append(storage[0])
        link = header.pNext
    copies[0].rest = copies[1:]
    return copies[0]


def hides_objects(data: Any) -> bool:
    """Whether records hold Python objects that their format omits, as a NumPy selection's can."""
    owner = data.obj if isinstance(data, memoryview) else data
    return bool(getattr(getattr(owner, "dtype", None), "hasobject", False))


def api_version(version: Any) -> int:
    """A packed Vulkan version, from one or from (major, minor)."""
    if isinstance(version, tuple) and len(version) in (2, 3):
        return operator.index(version[0]) << 22 | operator.index(version[1]) << 12
    return operator.index(version)


def name_list(what: str, names: Iterable[str | bytes] | None) -> list[str]:
    if isinstance(names, str | bytes):
        raise TypeError(f"{what} must be a list of names, not one name")
    return [name.decode() if isinstance(name, bytes) else name for name in names or ()]


def heap_limits(limits: Mapping[int, Any] | Iterable[Any] | None) -> list[tuple[int, Any]]:
    """(heap, limit) pairs, from a mapping or from a list with an entry for each heap."""
    if isinstance(limits, Mapping):
        return list(limits.items())
    return [] if limits is None else list(enumerate(limits))
