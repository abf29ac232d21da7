"""Arrays over device memory, and pixels on their way into it.

NumPy is imported only when an array is asked for, and Pillow never.
"""

import itertools
import math
import operator
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

from pyvma._errors import VmaWarning


def _numpy(caller: str, otherwise: str) -> ModuleType:
    try:
        import numpy
    except ImportError as error:
        raise ImportError(f"{caller} needs NumPy: pip install numpy, or use {otherwise}") from error
    return numpy


def _fit(np: ModuleType, size: int, dtype: Any, shape: Any, offset: int) -> tuple[Any, list[int]]:
    """The type and shape of an array from `offset` in `size` bytes."""
    dtype = np.dtype("uint8" if dtype is None else dtype)
    if dtype.hasobject or dtype.itemsize == 0:
        raise TypeError(f"device memory cannot hold items of dtype {dtype}")
    if offset > size:
        raise ValueError(f"offset {offset} is beyond the {size} bytes that there are")
    room = (size - offset) // dtype.itemsize
    sides = [operator.index(side) for side in np.atleast_1d(-1 if shape is None else shape)]
    known = math.prod(side for side in sides if side != -1)
    if min(sides, default=0) < -1 or sides.count(-1) > (known > 0):
        raise ValueError(f"{shape} is not a shape")
    sides = [room // known if side == -1 else side for side in sides]
    if (count := math.prod(sides)) > room:
        raise ValueError(f"shape {shape} needs {count} items of {dtype}, but only {room} fit")
    return dtype, sides


def _over(np: ModuleType, memory: Any, dtype: Any, sides: list[int], offset: int) -> Any:
    # Unlike the ndarray constructor, frombuffer holds the export for as long as the array lives.
    return np.frombuffer(memory, dtype, math.prod(sides), offset).reshape((*sides, *dtype.shape))


def as_array(view: memoryview, dtype: Any, shape: Any, offset: int) -> Any:
    try:
        np = _numpy("as_array", "map()")
        return _over(np, view, *_fit(np, len(view), dtype, shape, offset), offset)
    except BaseException:
        view.release()  # or the traceback would keep the memory pinned
        raise


def empty(size: int, dtype: Any, shape: Any, offset: int) -> tuple[Any, Any]:
    """A new array for what lies from `offset` in `size` bytes, and its own bytes."""
    np = _numpy("to_numpy", "read()")
    dtype, sides = _fit(np, size, dtype, shape, offset)
    memory = np.empty(math.prod(sides) * dtype.itemsize, "uint8")
    return _over(np, memory, dtype, sides, 0), memory


class Pixels(NamedTuple):
    """One layer of an image's region, as an array."""

    format: str
    kind: str
    """NumPy's letter for the items: u, i or f."""
    item_size: int
    shape: Sequence[int]
    channels: str
    """Their letters in order; none if the items are packed words or bytes of compressed blocks."""


def _form(pixels: Pixels, layers: int | None) -> tuple[Sequence[int], str]:
    shape = pixels.shape if layers is None else (layers, *pixels.shape)
    return shape, f"{pixels.kind}{pixels.item_size}"


def empty_pixels(pixels: Pixels, layers: int | None) -> Any:
    return _numpy("to_numpy", "read()").empty(*_form(pixels, layers))


def storage(size: int) -> Any:
    """Room for a read. NumPy's is not cleared and has huge pages, so it fills faster."""
    np = sys.modules.get("numpy")
    return np.empty(size, "uint8") if np else bytearray(size)


def of_readback(memory: Any, form: tuple[Pixels, int | None] | None, dtype: Any, shape: Any) -> Any:
    np = _numpy("to_numpy", "result()")
    if form and dtype is None:
        own_shape, dtype = _form(*form)
        shape = own_shape if shape is None else shape
    return _over(np, memory, *_fit(np, len(memory), dtype, shape, 0), 0)


_KINDS = {
    code: kind
    for kind, codes in [("u", "BHILQNc"), ("i", "bhilqn"), ("f", "efd")]
    for code in codes
}
_KIND_NAMES = {"u": "uint", "i": "int", "f": "float"}
_NATIVE = "@=" + ("<" if sys.byteorder == "little" else ">!")

_GREY = ("1", "L")
_COLOUR = (*_GREY, "P", "RGB")
_ANY = (*_COLOUR, "LA", "PA", "RGBA")
# By channels, kind and item size: Pillow's mode, its packing, and the modes that it can hold.
_MODES = {
    ("RGBA", "u", 1): ("RGBA", "RGBA", _ANY),
    ("BGRA", "u", 1): ("RGBA", "BGRA", _ANY),
    ("RGB", "u", 1): ("RGB", "RGB", _COLOUR),
    ("BGR", "u", 1): ("RGB", "BGR", _COLOUR),
    ("RG", "u", 1): ("LA", "LA", ("LA",)),
    ("R", "u", 1): ("L", "L", _GREY),
    ("R", "u", 2): ("I;16", "I;16", ("I;16",)),
    ("R", "i", 4): ("I", "I", ("I",)),
    ("R", "f", 4): ("F", "F", ("F",)),
}


def _hint_of_part(found: Sequence[int], expected: Sequence[int]) -> str:
    fits = len(found) == len(expected) and all(map(operator.le, found, expected))
    return "; to write a part of an image, give extent=(width, height)" if fits else ""


def _from_pillow(picture: Any, pixels: Pixels) -> bytes:
    channels = "R" if len(pixels.channels) == 1 else pixels.channels
    mode, packing, modes = _MODES.get((channels, pixels.kind, pixels.item_size), ("", "", ()))
    if not modes:
        raise TypeError(f"no Pillow mode suits format {pixels.format}; pass an array or bytes")
    if picture.mode not in modes:
        raise TypeError(
            f"format {pixels.format} takes a picture of mode {' or '.join(reversed(modes))}, "
            f"not of mode {picture.mode}"
        )
    size = (pixels.shape[-2], math.prod(pixels.shape[:-2]))
    if picture.size != size:
        hint = _hint_of_part(picture.size, size)
        raise ValueError(f"expected a picture of size {size}, not {picture.size}{hint}")
    data: bytes = (picture if picture.mode == mode else picture.convert(mode)).tobytes(
        "raw", packing
    )
    return data


def _check_items(data: Any, view: memoryview, pixels: Pixels) -> None:
    """Refuses items that are neither the format's, nor whole texels, nor an opaque one's bytes."""
    code = view.format.lstrip(_NATIVE)
    found = (_KINDS.get(code), view.itemsize)
    is_texel = code.startswith("T{") and view.itemsize == pixels.item_size * pixels.shape[-1]
    is_opaque = not pixels.channels and found == ("u", 1)
    if found == ("f", 2) and "BFLOAT16" in pixels.format:
        message = f"format {pixels.format} takes bfloat16 as uint16; float16 has other bits"
        warnings.warn(message, VmaWarning, stacklevel=3)
    elif found != (pixels.kind, pixels.item_size) and not is_texel and not is_opaque:
        name = f"{_KIND_NAMES[found[0]]}{8 * found[1]}" if found[0] else repr(view.format)
        name = getattr(data, "dtype", name)
        raise TypeError(
            f"format {pixels.format} takes items of {_KIND_NAMES[pixels.kind]}"
            f"{8 * pixels.item_size}, not {name}; convert them, or pass bytes"
        )


def _strides(shape: Sequence[int], item_size: int) -> set[int]:
    return set(itertools.accumulate(reversed(shape), operator.mul, initial=item_size))


def pack(data: Any, pixels: Pixels, layer_counts: Sequence[int]) -> tuple[Any, int]:
    """Checks data against a region of one of these numbers of layers. Gives it, and that number."""
    pillow = sys.modules.get("PIL.Image")
    if pillow and isinstance(data, pillow.Image):
        data = _from_pillow(data, pixels)
    layer_size = math.prod(pixels.shape) * pixels.item_size
    try:
        view = memoryview(data)
    except TypeError:
        raise TypeError(
            f"pixels must be bytes-like, one array or a Pillow image, not {type(data).__name__}"
        ) from None
    with view:
        count = next((n for n in layer_counts if n * layer_size == view.nbytes), layer_counts[0])
        shape = (count, *pixels.shape) if count > 1 else tuple(pixels.shape)
        if view.ndim > 1 or view.format.lstrip(_NATIVE) not in ("B", "c"):
            _check_items(data, view, pixels)
            # Axes may be merged, but not exchanged.
            found = _strides(view.shape or (), view.itemsize) - {view.itemsize}
            if view.nbytes != count * layer_size or not found <= _strides(shape, pixels.item_size):
                sides, channels = view.shape or (), shape[-1]
                if channels == 1 and len(sides) < len(shape):
                    sides += (1,)
                hint = _hint_of_part(sides, shape) if sides[-1:] == (channels,) else ""
                raise ValueError(
                    f"expected shape {shape}, or {count * layer_size} bytes, for this region in "
                    f"format {pixels.format}, not shape {view.shape}{hint}"
                )
        elif view.nbytes != count * layer_size:
            raise ValueError(
                f"expected {count * layer_size} bytes, or shape {shape}, for this region in format "
                f"{pixels.format}, not {view.nbytes} bytes"
            )
    return data, count
